"""Plots of a result.

Each `plot_` function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.
`save_plots` writes all those of any result to a folder. Parameters are named as in `Result.parameters`:
"alpha_0", "alpha_D", "alpha_2", "beta", "alpha_E[TERM]", "km_per_unit[TERM]" and "F_k[POPULATION]".
"""

from terrakin.presentation.plots.ancestry import plot_ancestry, plot_ancestry_map, plot_lineage_evidence
from terrakin.presentation.plots.estimates import (
    plot_curve,
    plot_effect,
    plot_f_k,
    plot_forest,
    plot_marginal,
)
from terrakin.presentation.plots.exploration import plot_diversity, plot_isolation, plot_pca, plot_samples
from terrakin.presentation.plots.gallery import save_plots
from terrakin.presentation.plots.loci import plot_locus, plot_manhattan, plot_quantiles
from terrakin.presentation.plots.maps import plot_current, plot_map, plot_resistance
from terrakin.presentation.plots.migration import plot_migration
from terrakin.presentation.plots.offset import plot_climate_distance, plot_offset, plot_sources
from terrakin.presentation.plots.origins import plot_origins, plot_placement_errors
from terrakin.presentation.plots.predictive import plot_correlation, plot_fst, plot_fst_by_term, plot_p_values
from terrakin.presentation.plots.robustness import plot_decoy_map, plot_decoys, plot_influence
from terrakin.presentation.plots.traces import plot_acceptance, plot_joint, plot_trace
from terrakin.runtime.docstrings import share_parameters

__all__ = [
    "plot_acceptance",
    "plot_ancestry",
    "plot_ancestry_map",
    "plot_climate_distance",
    "plot_correlation",
    "plot_current",
    "plot_curve",
    "plot_decoy_map",
    "plot_decoys",
    "plot_diversity",
    "plot_effect",
    "plot_f_k",
    "plot_forest",
    "plot_fst",
    "plot_fst_by_term",
    "plot_influence",
    "plot_isolation",
    "plot_joint",
    "plot_lineage_evidence",
    "plot_locus",
    "plot_manhattan",
    "plot_map",
    "plot_marginal",
    "plot_migration",
    "plot_offset",
    "plot_origins",
    "plot_p_values",
    "plot_pca",
    "plot_placement_errors",
    "plot_quantiles",
    "plot_resistance",
    "plot_samples",
    "plot_sources",
    "plot_trace",
    "save_plots",
]


_SHARED = """Parameters
----------
result : Result
    From `fit`, `compare` or `load`.
found : Exploration
    From `explore` or `load`.
term : str, optional
    May be left out when the result has only one.
ax : matplotlib.axes.Axes, optional
    Where to draw, which is also what is returned; a new figure by default."""
share_parameters(_SHARED, *(globals()[name] for name in __all__))

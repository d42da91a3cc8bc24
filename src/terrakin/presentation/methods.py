"""A methods paragraph that states what was really run, for users to adapt."""

from __future__ import annotations

from collections.abc import Iterator

from terrakin.landscape.terms.kinds import traits
from terrakin.presentation.lineage_sentences import REFERENCE, method
from terrakin.presentation.sentences import in_a_list, parameter_in_words
from terrakin.results import FitResult
from terrakin.runtime.notes import count

REFERENCES = (
    REFERENCE,
    "Bradburd, G. S., P. L. Ralph and G. M. Coop. 2013. Disentangling the effects of geographic and "
    "ecological isolation on genetic differentiation. Evolution 67:3258-3273. doi:10.1111/evo.12193",
    "Vehtari, A., A. Gelman, D. Simpson, B. Carpenter and P.-C. B\u00fcrkner. 2021. Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis "
    "16:667-718. doi:10.1214/20-BA1221",
    "Wagner, H. H. and S. Dray. 2015. Generating spatially constrained null models for irregularly spaced "
    "data using Moran spectral randomization methods. Methods in Ecology and Evolution 6:1169-1178. "
    "doi:10.1111/2041-210X.12407",
    "Weir, B. S. and W. G. Hill. 2002. Estimating F-statistics. Annual Review of Genetics 36:721-750. "
    "doi:10.1146/annurev.genet.36.050802.093940",
)


def _model(result: FitResult) -> list[str]:
    study, settings = result.study, result.settings
    distance = traits(study.distance).method
    if not (study.distance.is_geographic or study.distance._surface or study.distance._habitat):
        distance = f"{study.distance.name} ({distance})"
    sentences = [
        f"We analysed allele counts at {study.counts.n_loci:,} loci in "
        f"{len(study.counts.populations):,} populations with terrakin "
        f"{result.provenance['versions']['terrakin']}, under the model of Bradburd, Ralph and Coop (2013).",
        result._model.likelihood.describe(result.effective_loci),
        "The covariance of allele frequencies between populations decayed as a powered exponential of "
        f"{distance}",
    ]
    if not study.terms:
        return [*sentences[:-1], sentences[-1] + ", divided by its standard deviation."]
    terms = ", ".join(f"{term.name} ({traits(term).method})" for term in study.terms)
    sentences[-1] += f" and of {terms}."
    joined = "a weighted sum"
    if settings.covariance == "euclidean":
        joined = "the square root of a weighted sum of their squares"
    return [
        *sentences,
        f"These distances were divided by their standard deviations and combined as {joined}; we report "
        "each effect as the distance that differentiates populations equally, in the original units.",
    ]


def _priors(result: FitResult) -> str:
    used: dict[str, object] = {}
    for block in result._model.blocks.values():
        # Populations are too many to list, and share one prior.
        named = [("", "", block.priors[0])] if block.dimension == "population" else block.elements()
        for _, label, prior in named:
            used[block.transform.inverse_text.format(parameter_in_words(block.name, label))] = prior
    listed = in_a_list([f"{prior} for {name}" for name, prior in used.items()])
    return f"The priors were {listed}. Gamma and exponential distributions are given by their rate."


def _extensions(result: FitResult) -> Iterator[str]:
    for term in (result.study.distance, *result.study.terms):
        if term.kind == "dams":
            yield (
                f"For {term.name} instead, we estimated how much each reach of the network added to the "
                "differences between sites, and compared the reaches that had barriers with as many drawn "
                "at random."
            )
        if split := term._split:
            yield (
                f"The effect of {term.name} was allowed to differ {split.how} ({'; '.join(split.labels)}), "
                "and we tested that against random splits with the same spatial pattern."
            )
    if surface := result.study.distance._surface:
        rows, columns = surface.grid.values.shape
        yield (
            f"The resistance surface had {columns:,} x {rows:,} cells, each joined to four neighbours, and "
            f"the layers {', '.join(surface.layers)}, standardised over the cells. Distances were "
            "interpolated between solves of the circuit, and checked against further solves. We tested each "
            "layer against random layers with its spectrum, and against moved copies of it."
        )


def methods_paragraph(result: FitResult) -> str:
    """Describe the data, model, sampler and checks of a run, citing `REFERENCES`."""
    sizes, table = result.posterior.sizes, result.parameters
    outcome = "The chains converged" if result.converged else "The chains DID NOT CONVERGE"
    sentences = [
        *_model(result),
        _priors(result),
        f"We sampled the posterior by {result._model.likelihood.sampler_words}. The sampler tuned itself "
        f"during a warm-up that was discarded, and ran {count(sizes['chain'], 'chain')} of "
        f"{sizes['draw']:,} draws (seed {result.settings.seed}).",
        f"{outcome}: the largest rank-normalised R-hat was {table['r_hat'].max():.3f} and the smallest "
        f"bulk or tail effective sample size was {table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f} "
        "(Vehtari et al. 2021).",
        "We report posterior medians"
        + ", and central 95% credible intervals for F_k" * ("F_k" in result.posterior)
        + ".",
    ]
    if result.decoys is not None:
        sentences.append(
            f"We tested each term against {result.decoys.sizes['map'] - 1} decoy maps of each kind "
            "(Moran spectral randomisation, Wagner and Dray 2015; moved copies; and, for classes and paths, "
            "maps drawn afresh), by its efficient score in the model's Gaussian limit, and report the "
            "largest p. In that limit we also estimated each effect without each site in turn."
        )
    sentences += _extensions(result)
    if result.n_lineages:
        given = result.settings.lineages is not None
        sentences.append(method(len(result.study.sites), result.n_lineages, was_given=given))
    if result._ignores_lineages:
        sentences.append("The tests allowed for those lineages, but the estimates did not.")
    elif result.ancestry is not None:
        sentences.append(
            "Every estimate and test was made within those lineages, taking the shares as known."
        )
    if "robust_low" in result.effects and (result.study._effects or result.resistance is not None):
        sentences.append(
            "The 95% interval of each effect allows for misspecification of the model. It rests on the "
            "larger of two standard errors: the model's own, times the root mean square score of the "
            "decoys at the full fit, and a jackknife over sites. It reaches to an effect of zero wherever "
            "the decoy p exceeds 0.05."
        )
    if result.explained_by_model is not None:
        sentences.append(
            "We measured the fit by predicting each site's allele frequencies from the others', net of "
            "sampling noise, and compared observed with predicted pairwise F_ST (Weir and Hill 2002)."
        )
    if result.comparison is not None:
        sentences.append(
            "We compared the model with and without each term by a Bayes factor and by its predictive score "
            "on held-out loci."
        )
    return " ".join(sentences)

"""From a labelled study to the sampler's arrays, and from its rows of draws back to labelled ones."""

import numpy as np
import xarray as xr

from terrakin.errors import InputError
from terrakin.likelihoods.counts.problem import Loci, Problem
from terrakin.likelihoods.counts.sampler.advance import N_STATS
from terrakin.model.covariance import Array, Covariance
from terrakin.notes import name_some
from terrakin.settings import Settings
from terrakin.study import Study


def build_problem(study: Study, settings: Settings) -> Problem:
    """The posterior of a study under given settings."""
    priors, names = settings.priors, [term.name for term in study.terms]
    if unknown := [name for name in priors.terms if name not in names]:
        raise InputError(
            f"A prior is given for {name_some(unknown)}, but the terms are: {name_some(names) or 'none'}."
        )
    matrices = [distance.matrix.to_numpy(float) for distance in (study.distance, *study.terms)]
    return Problem(
        Loci.of(study.counts.allele_counts, study.counts.sample_sizes),
        Covariance.of(matrices, settings.covariance, settings.delta),
        priors.alpha_0,
        priors.beta,
        priors.alpha_2,
        (priors.alpha_D, *map(priors.of_term, names)),
        priors.inverse_phi if settings.model == "beta-binomial" else None,
    )


def variables(rows: Array, problem: Problem) -> dict[str, Array]:
    """Every reported quantity, from (chains, draws, columns); those of terms and populations on axis 2."""
    alphas, psi = np.split(rows[..., 3:-N_STATS], [len(problem.alphas)], axis=-1)
    values = {
        "km_per_unit": problem.covariance.distance_per_unit(alphas),
        "alpha_0": rows[..., 0],
        "alpha_D": alphas[..., 0],
        "alpha_E": alphas[..., 1:],
        "alpha_2": rows[..., 2],
        "beta": rows[..., 1],
    }
    return values | ({"F_k": psi / (1 + psi)} if problem.n_psi else {})


def quantities(rows: Array, problem: Problem) -> Array:
    """`variables` as one array of (quantities, chains, draws)."""
    return np.moveaxis(np.dstack(list(variables(rows, problem).values())), -1, 0)


def label(rows: Array, problem: Problem, study: Study) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics, laid out as ArviZ expects."""
    draws = {"chain": np.arange(rows.shape[0]), "draw": np.arange(rows.shape[1])}
    extra = {"km_per_unit": ["term"], "alpha_E": ["term"], "F_k": ["population"]}
    labels = {"term": np.array([term.name for term in study.terms], object)}
    if problem.n_psi:
        labels["population"] = np.array(study.counts.populations, object)
    posterior = {name: ([*draws, *extra.get(name, [])], x) for name, x in variables(rows, problem).items()}
    stats = {
        "acceptance": ([*draws, "move"], rows[..., -N_STATS:-1]),
        "wall_rejections": ([*draws], rows[..., -1].astype(np.int8)),
    }
    moves = {"move": np.array(["allele frequencies", "parameters"], object)}
    return xr.Dataset(posterior, draws | labels), xr.Dataset(stats, draws | moves)

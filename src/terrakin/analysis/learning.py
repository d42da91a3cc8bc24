"""Before sampling, make the interpolant of a learned surface's distances; after it, check it."""

from dataclasses import replace

import numpy as np

from terrakin.analysis.assembly import Model
from terrakin.gaussian.limit import temper
from terrakin.gaussian.mode import fit_surface
from terrakin.landscape.interpolant import Interpolant, Solve
from terrakin.landscape.surface import LOG_LIMIT, Surface
from terrakin.model.covariance import Array
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.priors import Priors, Uniform
from terrakin.model.settings import Settings
from terrakin.runtime.notes import Note, Progress, emit, info, warn
from terrakin.study import Study

# Solves lie this many posterior standard deviations out along each axis, but no nearer than the least reach:
# the count models' posterior is not quite the Gaussian one.
_REACH, _LEAST_REACH = 2.5, 0.15
_WIDTH_PER_REACH = 3.0
_CHECKS, _MOST_REFINEMENTS = 3, 2
# The error allowed in the log distances, as a share of their spread over the posterior.
_TOLERANCE = 0.1


def _axes(covariance: Array) -> Array:
    """(n, n) whose columns reach to the solves around a posterior."""
    variances, directions = np.linalg.eigh(np.atleast_2d(covariance))
    return directions * np.maximum(_REACH * np.sqrt(np.abs(variances)), _LEAST_REACH)


def _surround(surface: Surface, known: list[Solve], centre: Array, axes: Array) -> Surface:
    """Solve at both ends of each axis, and interpolate through those and the `known` solves."""
    solves, ends = list(known), np.vstack((centre + axes.T, centre - axes.T))
    for done, coefficients in enumerate(ends):
        emit(Progress("interpolating", "Solving the circuit around the best fit", done / len(ends)))
        solves.append(surface.solve(coefficients))
    return replace(surface, interpolant=Interpolant.through(solves, _WIDTH_PER_REACH * axes))


def _with_surface(study: Study, surface: Surface) -> Study:
    matrix = study.distance.matrix.copy()
    matrix.iloc[:] = surface.interpolant.base if surface.interpolant else surface.flat_distance
    return replace(study, distance=replace(study.distance, matrix=matrix, _surface=surface))


def with_surface_priors(study: Study, settings: Settings) -> Settings:
    """Where alpha_2 has its default prior, end that at 1 for a learned surface.

    Resistance is already a squared distance, so higher powers need not give a valid covariance. They also
    stand in for contrast in the surface, which shrinks the coefficients.
    """
    is_chosen = settings.priors.alpha_2 != Priors.alpha_2 or "alpha_2" in settings._named_priors
    if study.distance._surface is None or is_chosen:
        return settings
    return replace(settings, priors=replace(settings.priors, alpha_2=Uniform(Priors.alpha_2.low, 1)))


def learn(study: Study, settings: Settings) -> Study:
    """Give the study's surface, if it has one, an interpolant around the coefficients that fit best."""
    if (surface := study.distance._surface) is None or surface.interpolant:
        return study
    limit, n = Model.of(study, settings).limit, len(surface.features)
    with sampling_numerics():
        flat = limit.mode
        # Fewer loci than there are would hold the search back with the prior before they are counted anew.
        problem = replace(flat.problem, n_loci=limit.summary.block_sizes.sum())
        mode = fit_surface(problem, surface, np.ones(n, bool), np.zeros(n), flat.coordinates)[0]
        local = mode.problem.covariance.learned
        mode = temper(mode, limit.summary).estimate
        axes, centre = _axes(mode.covariance_of("coefficients")), mode.coordinates["coefficients"]
        is_near = local and np.linalg.norm(np.linalg.solve(axes, centre - local.centre)) < 0.3
        middle = local(local.centre) if local and is_near else surface.solve(centre)
        return _with_surface(study, _surround(surface, [middle], centre, axes))


def _far_draws(draws: Array) -> Array:
    """A few of (draws, n) near the posterior's edge, in different directions."""
    spread = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)) + 1e-12 * np.eye(draws.shape[1]))
    scaled = np.linalg.solve(spread, (draws - draws.mean(axis=0)).T).T
    outer = np.argsort(np.linalg.norm(scaled, axis=1))[int(0.9 * len(draws)) : int(0.99 * len(draws)) + 1]
    chosen = [outer[-1]]
    while len(chosen) < _CHECKS:
        gaps = np.linalg.norm(scaled[outer, None] - scaled[chosen], axis=2).min(axis=1)
        chosen.append(outer[gaps.argmax()])
    return draws[chosen]


def verify(study: Study, draws: Array) -> tuple[Study, list[Note] | None]:
    """Check the interpolant against real solves at (draws, n) coefficients.

    Gives the study with its map of current, and what to tell. If the notes are None, the study has a better
    interpolant instead, and must be sampled again.
    """
    surface = study.distance._surface
    if surface is None or (interpolant := surface.interpolant) is None:
        return study, []
    emit(Progress("verifying", "Checking the distances against real solves"))
    median, apart = np.median(draws, axis=0), interpolant.base > 0
    with sampling_numerics():
        flow = surface.flow(median)
        middle, current = surface.solve(median, flow), flow.current()
        del flow
        solves = [middle, *map(surface.solve, _far_draws(draws))]
        errors = np.log([interpolant(s.coefficients).distance[apart] / s.distance[apart] for s in solves])
        spread = np.log([interpolant(b).distance[apart] for b in draws[:: 1 + len(draws) // 20]]).std(axis=0)
        is_good = np.linalg.norm(errors, axis=1).max() <= _TOLERANCE * np.linalg.norm(spread)
        if not is_good and surface.refinements < _MOST_REFINEMENTS:
            axes = _axes(np.cov(draws.T))
            reach = np.linalg.norm(np.linalg.solve(axes, (interpolant.places - median).T), axis=0)
            known = solves + [interpolant(b) for b in interpolant.places[(reach > 0.3) & (reach < 3)]]
            surface = replace(_surround(surface, known, median, axes), refinements=surface.refinements + 1)
            return _with_surface(study, surface), None
    text = (
        f"Resistance distances were interpolated between {len(interpolant.nodes)} real solves. At "
        f"{len(solves)} more, across the posterior, the largest error was "
        f"{np.expm1(np.abs(errors).max()):.2%}."
    )
    poor = (
        " That is much for a posterior this wide, so treat the layers' intervals as rough. Use fewer layers."
    )
    notes = [info(text) if is_good else warn(text + poor)]
    if (held := np.mean(np.abs(np.tensordot(median, surface.fields, 1)) > LOG_LIMIT)) > 0:
        notes.append(
            warn(
                f"In {held:.2%} of the cells resistance is held at its limit, {np.exp(LOG_LIMIT):,.0f} times "
                "above or below the average. A layer may have extreme values: consider its logarithm."
            )
        )
    distance = replace(
        study.distance, _current=surface.grid.showing(current.reshape(surface.grid.values.shape))
    )
    return replace(study, distance=distance), notes

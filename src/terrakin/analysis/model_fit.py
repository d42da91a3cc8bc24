"""Fit a study's one Gaussian model, with its lineages and any learned surface.

Before sampling, that makes an interpolant of the surface's distances. After it, `verify` checks that.
"""

from dataclasses import replace

import numpy as np

from terrakin.ancestry.search import with_lineages
from terrakin.assembly import Model
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.mode import Estimate, find_mode, fit_surface
from terrakin.gaussian.sampler import pilot_draws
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
# With more coefficients than these, the solves follow short chains instead, and the basis has this width.
_FEW_COEFFICIENTS, _WIDTH, _LEAST_SLOPE = 3, 3.0, 0.3
_PILOTS, _PILOT_DRAWS, _BLENDS = 2, 60, 300
_CHECKS, _MOST_REFINEMENTS = 3, 2
# The error allowed in the log distances, as a share of their spread over the posterior.
_TOLERANCE = 0.1


def _axes(covariance: Array) -> Array:
    """(n, n) whose columns reach to the solves around a posterior."""
    variances, directions = np.linalg.eigh(np.atleast_2d(covariance))
    return directions * np.maximum(_REACH * np.sqrt(np.abs(variances)), _LEAST_REACH)


def _surround(surface: Surface, known: list[Solve], centre: Array, axes: Array) -> Surface:
    """Solve at both ends of each axis, and interpolate through those and the `known` solves."""
    solves = known + _solve(surface, np.vstack((centre + axes.T, centre - axes.T)))
    return replace(surface, interpolant=Interpolant.through(solves, _WIDTH_PER_REACH * axes))


def _solve(surface: Surface, places: Array) -> list[Solve]:
    solves = []
    for solve in surface.solve_all(places):
        solves.append(solve)
        emit(Progress("interpolating", "Solving the circuit around the best fit", len(solves) / len(places)))
    return solves


def _farthest(draws: Array, known: Array, count: int) -> Array:
    """Some of (draws, n), each as far as can be from the `known` places and from those before it."""
    gaps, chosen = np.linalg.norm(draws[:, None] - known, axis=2).min(axis=1), []
    for _ in range(count):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(draws - draws[chosen[-1]], axis=1))
    return draws[chosen]


def _fill(surface: Surface, middle: Solve, mode: Estimate) -> Surface:
    """Solve where a short chain goes, again and again, and interpolate through all those solves.

    With many coefficients, nearly all of the posterior lies far from every axis, and some are so poorly known
    that it is far from normal. Each coefficient is measured in the steps that change some log distance by 1,
    since the circuit's own bends are about that wide.
    """
    n, rng, solves = len(middle.coefficients), np.random.default_rng(0), [middle]
    draws = rng.multivariate_normal(middle.coefficients, mode.covariance_of("coefficients"), n)
    steps = 1 / np.maximum(np.abs(middle.log_slopes).max(axis=(1, 2)), _LEAST_SLOPE)
    for turn in range(1 + _PILOTS):
        known = np.array([each.coefficients for each in solves])
        solves += _solve(surface, _farthest(draws / steps, known / steps, n) * steps)
        places = np.vstack((draws, [each.coefficients for each in solves]))
        # Blends of those places show the reduction all that lies between them.
        blends = (
            middle.coefficients
            + np.mean(rng.choice(places - middle.coefficients, (2, _BLENDS)), axis=0) * 1.4
        )
        interpolant = Interpolant.through(solves, np.diag(_WIDTH * steps)).reduced(
            np.vstack((places, blends))
        )
        if turn < _PILOTS:
            problem = mode.problem.under(mode.problem.covariance.learning(interpolant, surface.prior_sds))
            draws = pilot_draws(find_mode(problem, mode.coordinates), _PILOT_DRAWS, rng)["coefficients"]
    # Sampling all over again would cost minutes, and gain no more than another of these rounds.
    return replace(surface, interpolant=interpolant, refinements=_MOST_REFINEMENTS)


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


def _learned(model: FittedModel, surface: Surface) -> FittedModel:
    """Refit a model of a flat surface with the coefficients that fit best."""
    n = len(surface.features)
    # Fewer loci than there are would hold the search back with the prior before they are counted anew.
    mode = fit_surface(model.problem, surface, np.ones(n, bool), np.zeros(n), model.mode.coordinates)[0]
    return model.changed(covariance=mode.problem.covariance, near=mode.coordinates)


def _interpolated(surface: Surface, mode: Estimate) -> Surface:
    """Give a surface an interpolant that holds across the posterior."""
    local, centre = mode.problem.covariance.learned, mode.coordinates["coefficients"]
    axes = _axes(mode.covariance_of("coefficients"))
    is_near = local and np.linalg.norm(np.linalg.solve(axes, centre - local.centre)) < 0.3
    middle = local(local.centre) if local and is_near else surface.solve(centre)
    return (
        _fill(surface, middle, mode)
        if len(centre) > _FEW_COEFFICIENTS
        else _surround(surface, [middle], centre, axes)
    )


def fit_model(study: Study, settings: Settings, *, in_full: bool = False) -> Model:
    """The model that every analysis asks. `in_full` is as for `with_lineages`."""
    model = Model.of(study, settings := with_surface_priors(study, settings))
    if (surface := study.distance._surface) is None:
        return replace(model, fitted=with_lineages(model.fitted, settings.lineages, in_full=in_full))
    with sampling_numerics():
        flat = Model.of(_with_surface(study, replace(surface, interpolant=None)), settings).fitted
        plain = model.fitted if surface.interpolant else _learned(flat, surface)
        # A layer that marks where lineages meet could stand in for them, so they are sought without it first.
        found = with_lineages(flat, settings.lineages, in_full=in_full)
        if not (found.admixture and found.misfit < plain.misfit):
            found = with_lineages(plain, settings.lineages, in_full=in_full)
        if not surface.interpolant:
            found = (
                _learned(
                    flat.changed(admixture=found.admixture, evidence=found.evidence, near=found.near), surface
                )
                if found.admixture
                else found
            )
            study = _with_surface(study, _interpolated(surface, found.mode))
    findings = {"evidence": found.evidence, "one_lineage_effects": plain.mode.effects}
    return Model.of(study, settings, admixture=found.admixture, **findings)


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
        solves = [middle, *surface.solve_all(_far_draws(draws))]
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
        f"{len(solves)} more, across the posterior, a typical error was "
        f"{np.expm1(np.sqrt(np.mean(errors**2))):.2%}, and the largest error was "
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
                "above or below the average. A layer may have extreme values: consider --log."
            )
        )
    distance = replace(
        study.distance, _current=surface.grid.showing(current.reshape(surface.grid.values.shape))
    )
    return replace(study, distance=distance), notes

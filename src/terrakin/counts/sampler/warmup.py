"""Start a chain and tune it. Nothing here runs once draws are kept.

Chains start scattered around the Gaussian limit's fit, which also sets their first scales. Most are then
ready after `FIRST_CHANCE` iterations.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from terrakin.counts.omega import Omega, Parameters
from terrakin.counts.problem import Guess, Problem
from terrakin.counts.sampler.approximation import (
    RunningSums,
    first_approximation,
    pooled_logits,
    with_best_discount,
    with_best_stretch,
)
from terrakin.counts.sampler.chain import Chain
from terrakin.counts.sampler.metric import Metric
from terrakin.counts.sampler.moves import Latents, Target, best_decay
from terrakin.counts.sampler.ridge import Coordinates
from terrakin.counts.sampler.surrogate_fit import working_surrogate
from terrakin.counts.sampler.whitening import Whitening
from terrakin.errors import InputError
from terrakin.model.covariance import Array
from terrakin.model.mcmc import State

# The standard deviation of each parameter's logarithm around the guess. It is several times a posterior's.
_SPREAD = 0.4
# The shared part of the variance cannot be all that there is between loci.
_MOST_SHARED = 0.7


def parameters_near(problem: Problem, guess: Guess, rng: np.random.Generator) -> Parameters | None:
    """A random start around the guess, if one with Omega positive definite is found."""

    def factors(count: int) -> Array:
        return rng.lognormal(0, _SPREAD, count)

    low, high, typical = problem.alpha_2.low, problem.alpha_2.high, problem.covariance.between_neighbours()
    total, local, shared = (pooled_logits(problem.loci).var() + 0.1, guess.local, guess.shared) * factors(3)
    shared, relative = min(shared, _MOST_SHARED * total), guess.alphas * factors(len(typical))
    share = min((guess.alpha_2 - low) / (high - low) * factors(1)[0] ** 0.5, 0.95)
    psi = np.maximum(guess.psi[: problem.n_psi], 1e-4) * factors(problem.n_psi)
    for alpha_2 in low + (high - low) * share * np.geomspace(1, 0.3, 12):
        alphas = relative / (relative @ typical) * (local / shared) ** (problem.covariance.power / alpha_2)
        parameters = Parameters(
            1 / (local + shared), 1 / (total - shared), alpha_2, alphas, psi, guess.coefficients
        )
        if 1e-8 < alphas.max() < 1e3 and Omega(problem.covariance, parameters).is_positive_definite():
            return parameters
    return None


def dispersed_parameters(problem: Problem, rng: np.random.Generator) -> Parameters:
    """A random start, over ranges much wider than any usual posterior, with Omega positive definite."""

    def log_uniform(low: float, high: float, size: int = 1) -> Array:
        return np.exp(rng.uniform(math.log(low), math.log(high), size))

    low, high = problem.alpha_2.low, problem.alpha_2.high
    variance = pooled_logits(problem.loci).var() + 0.1
    # Rougher and faster decay both bring Omega closer to the identity.
    for caution in np.geomspace(1, 100, 100):
        parameters = Parameters(
            alpha_0=log_uniform(0.3, 3)[0],
            beta=log_uniform(0.5, 2)[0] / variance,
            alpha_2=low + (high - low) * rng.uniform(0.1, 0.8) / caution,
            alphas=log_uniform(0.05, 1, len(problem.alphas)) * caution,
            psi=log_uniform(0.005, 0.2, problem.n_psi),
            coefficients=problem.covariance.centre,
        )
        if Omega(problem.covariance, parameters).is_positive_definite():
            return parameters
    raise InputError(
        "No parameter values give a valid covariance for these distances. This happens when a matrix puts "
        "two populations at distance 0 from a third but not from each other. Mend that matrix, or raise "
        "--delta."
    )


# The approximation and the metric are refitted at each of these iterations. From the first chance on, a chain
# is ready as soon as a surrogate works for it. From the second, one that has settled refits no more, and only
# its step sizes adapt for the last few.
_REFITS = tuple(itertools.accumulate((3, 3, 4, 6, 8, 12, 16, 24, 40, 56)))
FIRST_CHANCE, _SECOND_CHANCE, _LAST_FEW = 36, 76, 10
USUAL_ITERATIONS = _SECOND_CHANCE + _LAST_FEW
# Release 0.1 warmed up for this many, and stored no end.
_FORMER_ITERATIONS = 190
# Until here the chain is still travelling, and what it saw earlier is no guide.
_TRAVELLING = 16
# In units of its metric, a chain that spreads further than the first within a window has not settled. Beyond
# the second, it goes back to travelling, at most so many times.
_SETTLED_SPREAD, _MOST_SPREAD, _MOST_REPEATS = 2.2, 4, 2
# A bend width is at least this share of the Gaussian limit's standard deviation, because a short window
# beside a bound makes a quantity look better known than it is.
_LEAST_WIDTH = 0.7
_GOOD_STEP = 0.5
# A chain that ends in this lowest share of alpha_2's range looks for a mode better by this much, in logs.
_LOW_ALPHA_2, _FAR_BETTER = 0.05, 5
# A psi is stranded if, in standard deviations, its mode is beyond the first and its steps below the second.
_FAR_AWAY, _CREEPING = 4, 0.4
_PSI_DIFFERENCE = 0.1
# The correlation between successive values of a shared coordinate, above which a chain only creeps.
_CREEPING_CORRELATION = 0.75
_RESCALING = range(10, 77)
_ACCEPTANCE, _NOISE_ACCEPTANCE = 0.86, 0.8
_NOISE_ANGLE = 2.0
_MOST_NOISE_STEPS = 5


def adapt_noise_steps(steps: Array, n_steps: int, acceptance: Array, iteration: int) -> Array:
    """Nudge each locus's step towards the wanted acceptance."""
    rate = max(0.08, 1 / (1 + iteration / 8))
    return np.minimum(steps * np.exp(rate * (acceptance - _NOISE_ACCEPTANCE)), _NOISE_ANGLE / n_steps)


def _first_widths(problem: Problem) -> Array:
    """The bend widths: the Gaussian limit's standard deviations, where there are any."""
    if guess := problem.guess:
        of_psi = np.sqrt(guess.psi_covariance.diagonal())
        # That limit can hold a lone individual's psi far more tightly at 0 than the counts do.
        of_psi = np.maximum(of_psi, np.median(of_psi) / 2)[: problem.n_psi]
        return np.minimum(np.r_[guess.sds[0], 0.5, guess.sds[1:], of_psi], 1)
    span, width = problem.alpha_2.high - problem.alpha_2.low, min(1, 3 / math.sqrt(problem.loci.edges[-1]))
    return np.r_[span / 20, np.full(len(problem.alphas), 0.5), np.full(problem.n_psi, width)]


def _newton_steps(coordinates: Coordinates, latents: Latents, x: Array) -> tuple[Array, Array]:
    """(K,) for each x = log(1 + psi times the sample size): the step to its mode, and its standard deviation.

    Both are at fixed noise. All x are raised together to find the curvature, so the steps can be taken at
    once.
    """
    here, sizes = latents.whitening, coordinates.psi_scale
    rate = -coordinates.prior_coefficients[1, -len(x) :]

    def slopes(at: Array) -> Array:
        psi = np.expm1(at) / sizes
        by_log_psi = Whitening(here.approximation, here.sigma, psi).gradient(latents.inputs)[1]
        return (by_log_psi - rate * psi) * (1 + 1 / np.expm1(at))

    gradient = slopes(x)
    curvature = np.maximum((gradient - slopes(x + _PSI_DIFFERENCE)) / _PSI_DIFFERENCE, 1)
    return np.minimum(gradient / curvature, 1), curvature**-0.5


@dataclass
class WarmUp:
    """A chain, with what it has seen since the last refit."""

    chain: Chain
    sums: RunningSums
    iteration: int = 0
    repeats: int = 0
    positions: list[Array] = field(default_factory=list)
    boundary_gradients: list[Array] = field(default_factory=list)
    end: int = 0

    @property
    def is_over(self) -> bool:
        """Whether the chain is ready to sample. `end` is 0 until it has settled."""
        return 0 < self.end <= self.iteration

    @classmethod
    def start(
        cls, problem: Problem, rng: np.random.Generator, parameters: Parameters | None = None
    ) -> "WarmUp":
        """Begin at given parameters, or at random."""
        loci, n_alphas, guess = problem.loci, len(problem.alphas), problem.guess
        parameters = (
            parameters
            or (guess and parameters_near(problem, guess, rng))
            or dispersed_parameters(problem, rng)
        )
        precision = 1 / math.sqrt(loci.edges[-1])
        coordinates = Coordinates(problem, _first_widths(problem))
        target = Target(coordinates, first_approximation(loci, parameters.psi))
        position = coordinates.position(parameters)
        noise, momenta = rng.standard_normal((2, loci.n_populations, loci.edges[-1]))
        point = target.point(position, loci.split(noise), loci.split(momenta))
        bounded = np.full(1 + n_alphas, 0.7 if guess else 5 * precision)
        bounded[1] = 5 * precision
        scales = np.minimum(
            np.r_[np.full(coordinates.head, precision), bounded, np.full(problem.n_psi, 0.7)], 1
        )
        metric = Metric.diagonal(scales)
        if guess and (size := problem.n_psi):
            sds = np.sqrt(guess.psi_covariance.diagonal())
            correlation = 0.9 * guess.psi_covariance / np.outer(sds, sds) + 0.1 * np.eye(size)
            metric.root[-size:, -size:] = 0.8 * np.linalg.cholesky(correlation)
        return cls(
            Chain(target, point, rng, metric, 0.4, np.full(loci.edges[-1], 0.3), 2), RunningSums.none(loci)
        )

    def iterate(self) -> None:
        """Make both moves, and learn from them."""
        chain = self.chain
        self.iteration += 1
        travelling = self.iteration <= _TRAVELLING
        acceptance = chain.move_noise()
        chain.noise_steps = adapt_noise_steps(
            chain.noise_steps, chain.n_noise_steps, acceptance, self.iteration
        )

        path = chain.propose(most_steps=3 if travelling else 5 if self.iteration <= USUAL_ITERATIONS else 8)
        probability = chain.decide(path)
        # Ending beyond the boundary says little about the step, and shrinking it would not avoid that.
        wanted = _ACCEPTANCE if path.end or not path.met_boundary else 0.4
        rate = max(0.15, 1 / (1 + self.iteration / 8) ** 1.2)
        chain.step = min(0.95, chain.step * math.exp(rate * (probability - wanted)))
        trusted = None if probability > 1e-20 else 2
        chain.metric.observe(path.positions[:trusted], path.gradients[:trusted])

        if self.end:
            return
        self.sums.add(chain.point.latents)
        self.positions.append(chain.point.position)
        if path.normals and path.gradients:
            self.boundary_gradients.append(np.stack((np.mean(path.gradients, axis=0), path.normals[0])))
        if self.iteration in _REFITS:
            self._review()

    def _review(self) -> None:
        """Refit, and decide whether the warm-up ends, goes on or goes back."""
        chain, is_last = self.chain, self.iteration == _REFITS[-1]
        spread = np.std(self.positions, axis=0) / np.linalg.norm(chain.metric.root, axis=1)
        if is_last and (spread.max() > _MOST_SPREAD or self._is_creeping) and self.repeats < _MOST_REPEATS:
            self.iteration, self.repeats, is_last = _TRAVELLING, self.repeats + 1, False
        has_chance = chain.target.coordinates.problem.guess and self.iteration >= FIRST_CHANCE
        has_settled = is_last or (has_chance and self._has_settled(spread))
        visited = self._refit(spread)
        if not is_last and self._move_stranded_psi():
            return
        if not (is_last or has_chance) or (self.repeats <= _MOST_REPEATS and self._leave_false_mode()):
            return
        if not chain.is_far_from_gaussian:
            chain.surrogate = working_surrogate(chain, visited)
        if chain.surrogate:
            self.end = self.iteration
        elif has_settled:
            self.end = self.iteration + _LAST_FEW * (1 + is_last)

    def _move_stranded_psi(self) -> bool:
        """Give each psi that is creeping towards a distant mode a Newton step, and a new scale.

        The Gaussian limit can be sure that a psi is 0 where the counts say otherwise, as for a lone
        individual with few heterozygous loci. Its steps are then so short that it would travel for thousands
        of draws, while looking as steady as a chain that has arrived.
        """
        chain, coordinates = self.chain, self.chain.target.coordinates
        if not (size := coordinates.problem.n_psi):
            return False
        position, latents = chain.point.position.copy(), chain.point.latents
        bounded, first = coordinates.bounded(position), len(position) - size
        steps, widths = _newton_steps(coordinates, latents, bounded[-size:])
        scales = coordinates.slopes(position[coordinates.head :])[-size:]
        scales *= np.linalg.norm(chain.metric.root[first:], axis=1)
        stranded = np.flatnonzero((steps > _FAR_AWAY * widths) & (scales < _CREEPING * widths))
        if not stranded.size:
            return False
        bend_widths = coordinates.bend_widths.copy()
        bounded[stranded - size] += steps[stranded]
        bend_widths[stranded - size] = widths[stranded]
        coordinates = Coordinates(coordinates.problem, bend_widths)
        position[first:] = coordinates.unbound(bounded)[-size:]
        chain.metric.forget(first + stranded)
        chain.target = Target(coordinates, chain.target.approximation)
        chain.point = chain.target.point(position, latents.noise, latents.momenta)
        self.sums = RunningSums.none(coordinates.problem.loci)
        return True

    def _leave_false_mode(self) -> bool:
        """Begin again from a far better decay, if there is one.

        As alpha_2 nears 0, all pairs get the same covariance. That mimics a fast decay well enough to make
        a local mode, and a chain that is tuned there never leaves it.
        """
        chain, problem = self.chain, self.chain.target.coordinates.problem
        low, high = problem.alpha_2.low, problem.alpha_2.high
        if chain.point.omega.parameters.alpha_2 > low + _LOW_ALPHA_2 * (high - low):
            return False
        best = best_decay(chain.target, chain.point)
        if best.end and best.log_ratio > _FAR_BETTER:
            fresh = self.start(problem, chain.rng, best.end.omega.parameters)
            self.chain, self.sums = fresh.chain, fresh.sums
            self.iteration, self.repeats, self.end = 0, self.repeats + 1, 0
        return not self.iteration

    @property
    def is_at_boundary(self) -> bool:
        """Whether trajectories have often met the positive-definite boundary since the last refit."""
        return len(self.boundary_gradients) > len(self.positions) / 8

    @property
    def _is_creeping(self) -> bool:
        """Whether the chain only edges along the positive-definite boundary, and so must warm up again.

        That happens when its metric was stiffened for a part of the boundary that faced another way.
        """
        if not self.is_at_boundary:
            return False
        shared = np.array(self.positions)[:, : -self.chain.target.coordinates.problem.n_psi or None]
        jumps = (np.diff(shared, axis=0) ** 2).mean(axis=0)
        return bool((jumps < 2 * (1 - _CREEPING_CORRELATION) * shared.var(axis=0)).any())

    def _has_settled(self, spread: Array) -> bool:
        chain = self.chain
        has_good_step = chain.step > _GOOD_STEP or self.is_at_boundary
        is_tuned = has_good_step and not (chain.is_vague or self._is_creeping)
        # The other coordinates may roam a plateau for ever.
        has_arrived = max(spread[:2].max(), np.median(spread)) < _SETTLED_SPREAD
        return bool(
            self.iteration >= _SECOND_CHANCE and is_tuned and has_arrived and not chain.is_far_from_gaussian
        )

    def _refit(self, spread: Array) -> Array:
        """Refit the metric, coordinates and approximation. Gives the window's positions in the new ones."""
        chain, travelling = self.chain, self.iteration <= _TRAVELLING
        chain.metric.update(caution=0.05 if travelling else 0.3, remember=not travelling)
        if len(self.boundary_gradients) > len(self.positions) / 3 and not travelling:
            chain.metric.stiffen(*np.mean(self.boundary_gradients, axis=0))
        coordinates, visited = chain.target.coordinates, np.array(self.positions)
        if self.iteration in _RESCALING:
            bounded, coordinates = coordinates.bounded(visited), self._rescale(coordinates)
            visited[:, coordinates.head :] = [coordinates.unbound(values) for values in bounded]
        held_back = np.quantile(chain.noise_steps, 0.25) < 0.9 * _NOISE_ANGLE / chain.n_noise_steps
        if held_back and not travelling:
            chain.n_noise_steps = min(chain.n_noise_steps + 1, _MOST_NOISE_STEPS)
        latents = self.sums.refit(chain.point.latents)
        approximation = latents.whitening.approximation if travelling else with_best_discount(latents)
        if chain.n_noise_steps > 2 or self.iteration >= FIRST_CHANCE:
            approximation = with_best_stretch(approximation, latents)
        chain.target = Target(coordinates, approximation)
        chain.point = chain.target.point(visited[-1], latents.noise, latents.momenta)
        # A chain that has arrived keeps its sums, as more draws make a better approximation.
        if travelling or spread[:2].max() > _SETTLED_SPREAD or chain.n_noise_steps > 2:
            self.sums = RunningSums.none(coordinates.problem.loci)
        self.positions, self.boundary_gradients = [], []
        return visited

    def _rescale(self, old: Coordinates) -> Coordinates:
        """Set each bend width to the width of its quantity's posterior, and rescale the metric to match."""
        values = old.bounded(np.array(self.positions))
        centre = values.mean(axis=0)
        slopes = old.slopes(old.unbound(centre))
        by_metric = slopes * np.linalg.norm(self.chain.metric.root, axis=1)[old.head :]
        bend_widths = np.maximum(np.maximum(values.std(axis=0), by_metric), old.bend_widths / 10)
        # The prior of 1 / beta has a long flat tail. A chain that is resting there must not lose sight of
        # the scale on which the data speak, which cannot be finer than this.
        bend_widths[1] = max(bend_widths[1], 2 / math.sqrt(old.problem.loci.edges[-1]))
        if old.problem.guess:
            bend_widths[2:] = np.maximum(bend_widths, _LEAST_WIDTH * _first_widths(old.problem))[2:]
        new = Coordinates(old.problem, np.minimum(bend_widths, 1))
        self.chain.metric.stretch(np.r_[np.ones(old.head), slopes / new.slopes(new.unbound(centre))])
        return new

    def to_state(self) -> State:
        """The chain's state, with the warm-up's own while that lasts."""
        state = self.chain.to_state() | {"warmed": self.iteration, "end": self.end}
        if not self.end:
            state |= {"visits": np.stack((self.sums.logits, self.sums.slopes)), "repeats": self.repeats}
            state |= {
                "positions": np.array(self.positions),
                "pushes": np.array(self.boundary_gradients),
                "summed": self.sums.count,
            }
        return state

    @classmethod
    def from_state(cls, problem: Problem, state: State) -> "WarmUp":
        """The inverse of `to_state`."""
        chain, warmed = Chain.from_state(problem, state), int(state["warmed"])
        if "end" not in state and warmed < _FORMER_ITERATIONS:
            return cls.start(problem, chain.rng, chain.point.omega.parameters)
        if end := int(state.get("end", warmed)):
            return cls(chain, RunningSums(np.empty(0), np.empty(0)), warmed, end=end)
        logits, slopes = state["visits"].copy()
        sums = RunningSums(logits, slopes, int(state["summed"]))
        return cls(
            chain,
            sums,
            warmed,
            int(state["repeats"]),
            list(state["positions"]),
            list(state["pushes"]),
        )

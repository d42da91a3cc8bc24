"""Start a chain somewhere far off, and tune it. Nothing here runs once draws are kept."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from terrakin.errors import InputError
from terrakin.likelihoods.counts.omega import Omega, Parameters
from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler.approximate import RunningSums, first_approximation, pooled_logits
from terrakin.likelihoods.counts.sampler.chain import Chain
from terrakin.likelihoods.counts.sampler.jumps import best_decay
from terrakin.likelihoods.counts.sampler.metric import Metric
from terrakin.likelihoods.counts.sampler.moves import Target, acceptance_probability
from terrakin.likelihoods.counts.sampler.ridge import Coordinates
from terrakin.mcmc.ensemble import State
from terrakin.model.covariance import Array

# The approximation and the metric are refitted at each of these iterations; then only step sizes adapt.
_REFITS = tuple(itertools.accumulate((4, 4, 4, 4, 8, 8, 16, 16, 24, 32, 44)))
ITERATIONS = _REFITS[-1] + 26
# Until here the chain is still travelling, and what it saw earlier is no guide.
_TRAVELLING = 32
# A chain that still strays this many of its own steps in the last window goes back to that point.
_MOST_SPREAD, _MOST_REPEATS = 4, 2
# A chain that ends in this lowest share of alpha_2's range looks for a mode better by this much, in logs.
_LOW_ALPHA_2, _FAR_BETTER = 0.05, 5
SETTLED = 88
"""After this iteration, the coordinates no longer change."""
_RESCALING = range(16, SETTLED + 1)
_ACCEPTANCE, _NOISE_ACCEPTANCE = 0.86, 0.8
_NOISE_ANGLE = 2.0
_MOST_NOISE_STEPS = 5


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


def adapt_noise_steps(steps: Array, n_steps: int, acceptance: Array, iteration: int) -> Array:
    """Nudge each locus's step towards the wanted acceptance."""
    rate = max(0.08, 1 / (1 + iteration / 8))
    return np.minimum(steps * np.exp(rate * (acceptance - _NOISE_ACCEPTANCE)), _NOISE_ANGLE / n_steps)


@dataclass
class WarmUp:
    """A chain, with what it has seen since the last refit."""

    chain: Chain
    sums: RunningSums
    iteration: int = 0
    repeats: int = 0
    positions: list[Array] = field(default_factory=list)
    pushes: list[Array] = field(default_factory=list)

    @classmethod
    def start(
        cls, problem: Problem, rng: np.random.Generator, parameters: Parameters | None = None
    ) -> "WarmUp":
        """Begin at given parameters, or at random."""
        loci, n_alphas = problem.loci, len(problem.alphas)
        parameters = parameters or dispersed_parameters(problem, rng)
        precision = 1 / math.sqrt(loci.edges[-1])
        span = problem.alpha_2.high - problem.alpha_2.low
        bend_widths = np.r_[span / 20, np.full(n_alphas, 0.5), np.full(problem.n_psi, min(1, 3 * precision))]
        target = Target(Coordinates(problem, bend_widths), first_approximation(loci, parameters.psi))
        noise, momenta = rng.standard_normal((2, loci.n_populations, loci.edges[-1]))
        point = target.point(target.coordinates.position(parameters), loci.split(noise), loci.split(momenta))
        scales = np.r_[
            np.full(target.coordinates.head, precision),
            np.full(1 + n_alphas, 5 * precision),
            np.full(problem.n_psi, 0.5),
        ]
        metric = Metric.diagonal(np.minimum(scales, 1))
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

        path = chain.propose(most_steps=4 if travelling else 8)
        probability = float(acceptance_probability(path.log_ratio))
        chain.decide(path, probability)
        # Ending beyond the boundary says little about the step, and shrinking it would not avoid that.
        wanted = _ACCEPTANCE if path.end or not path.met_boundary else 0.4
        rate = max(0.15, 1 / (1 + self.iteration / 8) ** 1.2)
        chain.step = min(0.95, chain.step * math.exp(rate * (probability - wanted)))
        trusted = None if probability > 1e-20 else 2
        chain.metric.observe(path.positions[:trusted], path.gradients[:trusted])

        if self.iteration <= _REFITS[-1]:
            self.sums.add(chain.point.latents)
            self.positions.append(chain.point.position)
            if path.normals and path.gradients:
                self.pushes.append(np.stack((np.mean(path.gradients, axis=0), path.normals[0])))
        if self.iteration in _REFITS:
            self._refit(travelling)
        if self.iteration == _REFITS[-1] and self.repeats <= _MOST_REPEATS:
            self._leave_false_mode()

    def _leave_false_mode(self) -> None:
        """Begin again from a far better decay, if there is one.

        As alpha_2 nears 0, all pairs get the same covariance. That mimics a fast decay well enough to make
        a local mode, and a chain that is tuned there never leaves it.
        """
        chain, problem = self.chain, self.chain.target.coordinates.problem
        low, high = problem.alpha_2.low, problem.alpha_2.high
        if chain.point.omega.parameters.alpha_2 > low + _LOW_ALPHA_2 * (high - low):
            return
        best = best_decay(chain.target, chain.point)
        if best.end and best.log_ratio > _FAR_BETTER:
            fresh = self.start(problem, chain.rng, best.end.omega.parameters)
            self.chain, self.sums = fresh.chain, fresh.sums
            self.iteration, self.repeats = 0, self.repeats + 1

    def _refit(self, travelling: bool) -> None:
        chain = self.chain
        spread = np.std(self.positions, axis=0) / np.linalg.norm(chain.metric.root, axis=1)
        if self.iteration == _REFITS[-1] and spread.max() > _MOST_SPREAD and self.repeats < _MOST_REPEATS:
            self.iteration, self.repeats, travelling = _TRAVELLING, self.repeats + 1, True
        chain.metric.update(caution=0.02 if travelling else 0.2, remember=not travelling)
        if len(self.pushes) > len(self.positions) / 3 and not travelling:
            chain.metric.stiffen(*np.mean(self.pushes, axis=0))
        coordinates, position = chain.target.coordinates, chain.point.position
        if self.iteration in _RESCALING:
            rescaled = self._rescale(coordinates)
            position = np.r_[position[: rescaled.head], rescaled.unbound(coordinates.bounded(position))]
            coordinates = rescaled
        latents = self.sums.refit(chain.point.latents)
        chain.target = Target(coordinates, latents.whitening.approximation)
        chain.point = chain.target.point(position, latents.noise, latents.momenta)
        held_back = np.quantile(chain.noise_steps, 0.25) < 0.9 * _NOISE_ANGLE / chain.n_noise_steps
        if held_back and not travelling:
            chain.n_noise_steps = min(chain.n_noise_steps + 1, _MOST_NOISE_STEPS)
        self.sums, self.positions, self.pushes = RunningSums.none(coordinates.problem.loci), [], []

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
        new = Coordinates(old.problem, np.minimum(bend_widths, 1))
        self.chain.metric.stretch(np.r_[np.ones(old.head), slopes / new.slopes(new.unbound(centre))])
        return new

    def to_state(self) -> State:
        """The chain's state, with the warm-up's own while that lasts."""
        state = self.chain.to_state() | {"warmed": self.iteration}
        if self.iteration < ITERATIONS:
            state |= {"visits": np.stack((self.sums.logits, self.sums.slopes)), "repeats": self.repeats}
            state |= {"positions": np.array(self.positions), "pushes": np.array(self.pushes)}
        return state

    @classmethod
    def from_state(cls, problem: Problem, state: State) -> "WarmUp":
        """The inverse of `to_state`."""
        if state["warmed"] == ITERATIONS:
            return cls(Chain.from_state(problem, state), RunningSums(np.empty(0), np.empty(0)), ITERATIONS)
        logits, slopes = state["visits"].copy()
        sums = RunningSums(logits, slopes, len(state["positions"]))
        return cls(
            Chain.from_state(problem, state),
            sums,
            int(state["warmed"]),
            int(state["repeats"]),
            list(state["positions"]),
            list(state["pushes"]),
        )

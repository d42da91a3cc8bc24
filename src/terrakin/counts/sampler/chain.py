"""One Markov chain: its whole state, and one iteration of it."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from terrakin.counts.problem import Problem
from terrakin.counts.sampler.metric import Metric
from terrakin.counts.sampler.moves import (
    Point,
    Target,
    Trajectory,
    acceptance_probability,
    jump_alpha_2,
    jump_alpha_E,
    jump_decay,
    propose_parameters,
)
from terrakin.counts.sampler.ridge import Coordinates
from terrakin.counts.sampler.surrogate import Surrogate
from terrakin.counts.sampler.whitening import Approximation
from terrakin.model.covariance import Array
from terrakin.model.mcmc import State

# In units where a Gaussian's period is 2 pi. A quarter period gives independent draws, which suits tail
# quantiles; near half a period overshoots the conditional mean, which suits slow parameters. Those come
# with data that are far from Gaussian.
_DURATIONS, _LONG_DURATIONS = (1.2, 2.4), (2.0, 2.9)
_MANY_NOISE_STEPS = 4
_MOST_STEPS = 12
_CRAMPED_STEP = 0.3
# A chain would stick in tails that its surrogate makes too thin, so a share of its moves are trajectories.
# The fewer the loci, the more such tails there are, and the larger that share.
_LEAST_SHARE, _MOST_SHARE, _LOCI_FOR_MOST_SHARE = 0.03, 0.5, 500
# Each acceptance of a surrogate makes up for this many rejections. One that falls this far behind does worse
# than trajectories, so the chain drops it for good: one switch between two exact samplers leaves the limit
# exact.
_FORGIVEN, _MOST_REJECTIONS = 2, 30
# Above the first bend width the data say little about alpha_2, and above the second they hold it loosely.
_VAGUE_ALPHA_2, _LOOSE_ALPHA_2 = 0.25, 0.1
_DECAY_JUMPS = 3


@dataclass
class Chain:
    """A point of a target, with the tuning of its moves and the random state."""

    target: Target
    point: Point
    rng: np.random.Generator
    metric: Metric
    step: float
    noise_steps: Array
    n_noise_steps: int
    surrogate: Surrogate | None = None
    rejections: int = 0

    def move_noise(self) -> Array:
        """Update the latent logits, and return each locus's acceptance probability."""
        return self.point.latents.move(self.noise_steps, self.n_noise_steps, self.rng)

    def propose(self, most_steps: int = _MOST_STEPS) -> Trajectory:
        """Propose new parameters."""
        durations = _LONG_DURATIONS if self.is_far_from_gaussian else _DURATIONS
        n_steps = min(math.ceil(self.rng.uniform(*durations) / self.step), most_steps)
        # An occasional short step frees a chain from a corner that is narrower than the bulk.
        step = self.step * self.rng.uniform(0.8, 1.1) * (0.4 if self.rng.random() < 0.05 else 1)
        return propose_parameters(self.target, self.point, self.metric.root, step, n_steps, self.rng)

    def decide(self, path: Trajectory) -> float:
        """Accept or reject a proposal, and return its probability of acceptance."""
        probability = float(acceptance_probability(path.log_ratio))
        if self.rng.random() < probability and path.end:
            self.point = path.end
        return probability

    def iterate(self) -> tuple[float, float, bool]:
        """Move the noise, then the parameters. Returns each acceptance, and whether the boundary was met."""
        of_noise = self.move_noise().mean()
        # While annealing, the target is not the surrogate's.
        surrogate = self.surrogate
        if surrogate and surrogate.target is self.target and self.rng.random() > self._share_of_trajectories:
            of_parameters = self.decide(path := surrogate.propose(self.point, self.rng))
            self.rejections = (
                max(self.rejections - _FORGIVEN, 0) if self.point is path.end else self.rejections + 1
            )
            if self.rejections == _MOST_REJECTIONS:
                self.surrogate = None
        else:
            of_parameters = self.decide(path := self.propose())
            if self.is_cramped and self.target.coordinates.problem.n_psi:
                self._move_psi()
        if self.is_vague:
            self._jump(jump_alpha_2)
        return of_noise, of_parameters, path.met_boundary

    @property
    def _share_of_trajectories(self) -> float:
        fewness = min(_LOCI_FOR_MOST_SHARE / len(self.noise_steps), 1)
        return max(_MOST_SHARE * fewness**2 * (0.25 if self.is_cramped else 1), _LEAST_SHARE)

    @property
    def is_cramped(self) -> bool:
        """Whether the positive-definite boundary, or some other sharp feature, keeps the steps short."""
        return self.step < _CRAMPED_STEP

    @property
    def is_far_from_gaussian(self) -> bool:
        """Whether the noise needs many steps, or the logits a stretch."""
        return self.n_noise_steps >= _MANY_NOISE_STEPS or self.target.approximation.stretch_power > 0

    @property
    def is_vague(self) -> bool:
        """Whether the data say so little that even alpha_2 follows its prior."""
        return bool(self.target.coordinates.bend_widths[0] > _VAGUE_ALPHA_2)

    def explore(self) -> None:
        """Jump across the plateau of a saturated effect, and to a second mode at small alpha_2.

        Only a slow run repays their cost, so they start at the draw `TUNING.jumps_from`.
        """
        coordinates = self.target.coordinates
        if len(coordinates.problem.alphas) > 1:
            self._jump(jump_alpha_E)
        if coordinates.bend_widths[0] > _LOOSE_ALPHA_2:
            for _ in range(_DECAY_JUMPS):
                self._jump(jump_decay)

    def _jump(self, propose: Callable[[Target, Point, np.random.Generator], Trajectory]) -> None:
        self.decide(propose(self.target, self.point, self.rng))

    def _move_psi(self) -> None:
        """Give psi a longer step of its own: the boundary cramps the joint move, but not psi."""
        root = self.metric.root_of_last(self.target.coordinates.problem.n_psi)
        self.decide(
            propose_parameters(self.target, self.point, root, self.rng.uniform(0.6, 0.95), 2, self.rng)
        )

    def to_state(self) -> State:
        """Everything that later iterations depend on."""
        approximation, latents = self.target.approximation, self.point.latents
        return {
            "softness": self.target.coordinates.bend_widths,
            "pseudo": np.hstack(approximation.pseudo),
            "group_weights": approximation.group_weights,
            "population_weights": approximation.population_weights,
            "stretch_reference": approximation.stretch_reference,
            "stretch_power": approximation.stretch_power,
            "discount_power": approximation.discount_power,
            "position": self.point.position,
            "noise": np.hstack(latents.noise),
            "momenta": np.hstack(latents.momenta),
            "rng": json.dumps(self.rng.bit_generator.state),
            "metric": np.stack((self.metric.root, self.metric.moves, self.metric.responses)),
            "step": self.step,
            "noise_steps": self.noise_steps,
            "n_noise_steps": self.n_noise_steps,
            "surrogate": self.surrogate and self.surrogate.to_state(),
            "rejections": self.rejections,
        }

    @classmethod
    def from_state(cls, problem: Problem, state: State) -> "Chain":
        """The inverse of `to_state`. The chain shares nothing that it changes with `state`."""
        split = problem.loci.split
        weights = state["group_weights"], state["population_weights"]
        powers = float(state.get("stretch_power", 0)), float(state.get("discount_power", 1))
        target = Target(
            Coordinates(problem, state["softness"]),
            Approximation(
                problem.loci, split(state["pseudo"]), *weights, state.get("stretch_reference"), *powers
            ),
        )
        rng = np.random.default_rng(0)
        rng.bit_generator.state = json.loads(str(state["rng"]))
        return cls(
            target,
            target.point(state["position"], split(state["noise"]), split(state["momenta"])),
            rng,
            Metric(*state["metric"].copy()),
            float(state["step"]),
            state["noise_steps"],
            int(state["n_noise_steps"]),
            Surrogate.from_state(target, state["surrogate"]) if state.get("surrogate") else None,
            int(state.get("rejections", 0)),
        )

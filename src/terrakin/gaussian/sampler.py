"""A chain of the Gaussian model.

Where it has a surrogate, a long walk on that makes each proposal, which is accepted once against the exact
density (Liu & Chen 1998). Otherwise it follows Hamiltonian trajectories, with the curvature at the mode as
their metric.
"""

import json
import math
from typing import TYPE_CHECKING

import numpy as np

from terrakin.gaussian.geometry import Geometry
from terrakin.gaussian.mode import Estimate
from terrakin.model.covariance import NONE, Array
from terrakin.model.mcmc import Segment, State, run_segment, sampling_numerics

if TYPE_CHECKING:  # it loads the compiler
    from terrakin.gaussian.surrogate import Surrogate

WARM_UP = 50
_ACCEPTANCE = 0.85
# In units where a normal's period is 2 pi: a quarter of it gives independent draws.
_DURATIONS = (1.2, 2.2)
_LONGEST_STEP, _MOST_STEPS = 1.0, 30


# A chain drops its surrogate for good once that is accepted less often than this, over about so many draws.
# One switch between two exact samplers leaves the limit exact.
_LEAST_ACCEPTANCE, _MEMORY = 0.3, 20
_WALKS_IN_WARM_UP, _PILOT_WARM_UP = 10, 15
# In warm-up, a walk is accepted outright unless its log acceptance ratio is below minus this.
_SLACK = 5.0


class Chain:
    """`warmed` counts the warm-up's iterations, and `tuned` the trajectories that have tuned the step."""

    def __init__(
        self, geometry: Geometry, start: State | np.random.Generator, surrogate: "Surrogate | None" = None
    ) -> None:
        self.geometry, self.surrogate = geometry, surrogate
        if isinstance(start, np.random.Generator):
            self.rng, self.step, self.tuned, self.acceptance = start, 0.5, 0, 1.0
            self.warmed = WARM_UP - _WALKS_IN_WARM_UP if surrogate else 0
            # Twice as far out as a draw, unless that leaves the valid covariances.
            offset = 2 * geometry.root @ start.standard_normal(len(geometry.centre))
            tries = (geometry.centre + offset * share for share in (1, 0.5, 0.25, 0))
            self.v = next((v for v in tries if np.isfinite(self._value(v))), geometry.centre)
        else:
            self.rng = np.random.default_rng(0)
            self.rng.bit_generator.state = json.loads(str(start["rng"]))
            self.v, self.step, self.warmed = start["position"], float(start["step"]), int(start["warmed"])
            # Release 0.2 stored neither of these.
            self.tuned = int(start.get("tuned", self.warmed))
            self.acceptance = float(start.get("acceptance", 1))
        self._take_up_sampler()

    def to_state(self) -> State:
        """Everything that later iterations depend on."""
        state = {name: getattr(self, name) for name in ("step", "warmed", "tuned", "acceptance")}
        return state | {"position": self.v, "rng": json.dumps(self.rng.bit_generator.state)}

    def _take_up_sampler(self) -> None:
        """Go on with the surrogate if it works, or else with the exact walk, or else with trajectories."""
        self.value = self._value(self.v) if self.surrogate else -np.inf
        if self.surrogate and (self.acceptance < _LEAST_ACCEPTANCE or not math.isfinite(self.value)):
            # The stored acceptance keeps it dropped in later segments.
            self.surrogate, self.acceptance = self.surrogate.exact, 0.0
            self.value = self._value(self.v)
        if not self.surrogate:
            self.value, gradient = self.geometry.log_density(self.v)
            self.force = self._force(gradient)

    def _value(self, v: Array) -> float:
        """The log density that the chain follows: that of a position with a surrogate, and else that of v."""
        if not self.surrogate:
            return self.geometry.log_density(v)[0]
        position, problem = self.geometry.position(v), self.geometry.problem
        values = problem.values(position)
        return self.surrogate.followed(position, values) + problem.log_prior(position, values)[0]

    def _walk(self, surrogate: "Surrogate") -> tuple[float, bool]:
        """The acceptance probability, and whether the proposal had no valid covariance."""
        position, rise = surrogate.propose(self.geometry.position(self.v), self.rng)
        value = self._value(v := self.geometry.unbounded(position))
        probability = 0.0
        if math.isfinite(log_ratio := value - self.value - rise):
            probability = math.exp(min(log_ratio, 0))
            # A start is far out, where the surrogate's errors could hold a chain back.
            if self.warmed < WARM_UP and (value > self.value or log_ratio > -_SLACK):
                probability = 1.0
        if self.rng.random() < probability:
            self.v, self.value = v, value
        elif self.warmed < WARM_UP:
            # The walk may lead from here only to places that it overrates, so the warm-up starts afresh.
            self.v, self.warmed = (self.v + self.geometry.centre) / 2, WARM_UP - _WALKS_IN_WARM_UP
            self.value = self._value(self.v)
        if self.acceptance:
            self.acceptance += (probability - self.acceptance) / _MEMORY
        if 0 < self.acceptance < _LEAST_ACCEPTANCE:
            if self.warmed != WARM_UP:  # the next sampler needs a whole warm-up of its own
                self.warmed = 0
            self._take_up_sampler()
        return probability, value == -np.inf

    def _force(self, gradient: Array) -> Array:
        # Far out, the full gradient would fling a chain into the tails. The Metropolis step keeps the sampler
        # exact even though it is capped.
        force = gradient @ self.geometry.root
        return force * min(1, (2 * math.sqrt(len(force)) + 6) / math.sqrt(force @ force + 1e-300))

    def _trajectory(self) -> tuple[float, bool]:
        """The acceptance probability, and whether the trajectory left the valid covariances."""
        rng, geometry = self.rng, self.geometry
        duration = rng.uniform(*_DURATIONS)
        n_steps = min(math.ceil(duration / self.step), _MOST_STEPS)
        # An occasional short step frees a chain from a corner that is narrower than the bulk.
        step = min(duration / n_steps, self.step) * (0.3 if rng.random() < 0.05 else 1)
        # With these in place of step / 2 and step, a standard normal's motion is exact.
        kick, drift = math.tan(step / 2), math.sin(step)
        momentum, threshold = rng.standard_normal(len(self.v)), rng.random()
        before, v, force = self.value - momentum @ momentum / 2, self.v, self.force
        for i in range(n_steps):
            momentum += (2 * kick if i else kick) * force
            v = v + drift * (geometry.root @ momentum)
            value, gradient = geometry.log_density(v)
            if not math.isfinite(value):
                return 0.0, True
            force = self._force(gradient)
        momentum += kick * force
        log_ratio = float(value - momentum @ momentum / 2 - before)
        probability = math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0
        if threshold < probability:
            self.v, self.value, self.force = v, value, force
        return probability, False

    def _share_again(self, pair: list[int]) -> None:
        """Propose a new, uniform division of the sum of two effects, which trajectories reach slowly."""
        widths, v = self.geometry.widths[pair], self.v.copy()

        def log_slopes(at: Array) -> float:
            """Of each alpha_E / alpha_D by its coordinate, up to a constant."""
            return float((widths * np.logaddexp(0, at) - np.logaddexp(0, -at)).sum())

        total, share = np.expm1(widths * np.logaddexp(0, v[pair])).sum(), self.rng.random()
        scaled = np.log1p(total * np.array((share, 1 - share))) / widths
        v[pair] = scaled + np.log(-np.expm1(-scaled))
        value, gradient = self.geometry.log_density(v)
        if np.log(self.rng.random()) < value - log_slopes(v[pair]) - self.value + log_slopes(self.v[pair]):
            self.v, self.value, self.force = v, value, self._force(gradient)

    def move(self) -> tuple[float, bool]:
        """The acceptance probability, and whether the proposal left the valid covariances."""
        if self.surrogate:
            return self._walk(self.surrogate)
        for pair in self.geometry.twins:
            self._share_again(pair)
        stats = self._trajectory()
        if self.tuned < WARM_UP:
            self.tuned += 1
            rate = max(0.15, 1 / (1 + self.tuned / 4))
            self.step = min(_LONGEST_STEP, self.step * math.exp(rate * (stats[0] - _ACCEPTANCE)))
        return stats

    def iterate(self, _: int) -> Array | None:
        """Move once. Gives a draw with its statistics, unless the chain is warming up."""
        stats = self.move()
        if self.warmed == WARM_UP:
            return np.concatenate((self.geometry.report(self.v, self.rng), stats))
        self.warmed += 1
        return None


def advance(
    geometry: Geometry,
    start: State | np.random.Generator,
    n_draws: int,
    seconds: float = np.inf,
    drawn: int = 0,
    surrogate: "Surrogate | None" = None,
) -> Segment:
    """Take a chain further. Where it is cut into segments has no effect on its draws."""
    with sampling_numerics():
        chain = Chain(geometry, start, surrogate)
        return run_segment(chain.iterate, chain.to_state, n_draws, seconds, drawn)


def pilot_draws(mode: Estimate, count: int, rng: np.random.Generator) -> dict[str, Array]:
    """The (count, size) coordinates, by name, along a short chain."""
    mode = mode.with_lineages_fixed()
    geometry = Geometry.around(mode, mode.problem.layout, NONE)
    chain, positions = Chain(geometry, rng), []
    for _ in range(_PILOT_WARM_UP + count):
        chain.move()
        positions.append(geometry.position(chain.v))
    return mode.problem.layout.split(np.array(positions[_PILOT_WARM_UP:]))

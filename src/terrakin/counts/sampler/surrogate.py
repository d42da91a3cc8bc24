"""Move all parameters by many cheap steps on a surrogate, and accept once, exactly.

At fixed noise the log likelihood is nearly a cubic in Sigma and in log(1 + psi times the sample size), even
where the parameters wander far along their ridge or press on the positive-definite boundary. Sigma itself
stays near a space of few dimensions, whose coordinates, the features, follow from a few of its entries. The
noise changes little but the cubic's slope. So one gradient at a fixed anchor gives a surrogate that has the
exact priors and costs a microsecond. It does not depend on where the parameters are, which makes the proposal
reversible (Liu & Chen 1998).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from terrakin.counts.compiled.surrogate_walk import WalkTables, walk
from terrakin.counts.sampler.moves import Point, Target, Trajectory
from terrakin.counts.sampler.whitening import Inputs, Whitening
from terrakin.model.covariance import Array
from terrakin.model.mcmc import State

SWEEPS = 28
# The walk keeps off the positive-definite boundary, which a run must still report. A proposal made this much
# longer meets it where trajectories do, if less often.
_OVERSHOOT = 1 / 3


def slopes_at(whitening: Whitening, inputs: Inputs, basis: NDArray[np.float32]) -> Array:
    """The log likelihood's gradient by the features, and by each log(1 + psi times the sample size)."""
    by_sigma, by_log_psi = whitening.gradient(inputs)
    by_features = basis @ by_sigma.ravel()
    if not whitening.is_overdispersed:
        return by_features
    return np.concatenate(
        (by_features, by_log_psi * (1 + 1 / (whitening.psi * whitening.loci.typical_sizes)))
    )


@dataclass(frozen=True)
class Surrogate:
    """`anchor` is a Sigma. The rows of (features, K K) `basis` are its changes for each feature."""

    target: Target
    anchor: Array
    basis: NDArray[np.float32]
    tables: WalkTables

    def whitening(self, shift: Array | int = 0) -> Whitening:
        """The change of variables at the anchor, with `shift` added to each log(1 + psi x sample size)."""
        psi = np.expm1(self.tables.centre + shift) / self.tables.psi_scale
        return Whitening(self.target.approximation, self.anchor, psi)

    _whitening = cached_property(whitening)

    def gradient(self, point: Point) -> Array:
        """The log likelihood's gradient, at the anchor and the point's noise."""
        return slopes_at(self._whitening, point.latents.inputs, self.basis)

    def walk(
        self, start: Array, gradient: Array, sweeps: int, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """The position after each sweep, and the log of how much likelier the way there is than back."""
        d = len(self.tables.order)
        signs, scales, levels = rng.random((3, sweeps, d))
        # Steps that are never near 0 go furthest. A few long ones cross plateaus, and a few short ones enter
        # corners.
        steps = np.copysign(1.4 + np.abs(3.2 * signs - 1.6), signs - 0.5)
        steps *= np.where(scales < 0.15, 0.25, np.maximum(1, 60 * (scales - 0.88)))
        path, way = np.empty((sweeps, len(start))), 2 * int(rng.integers(2)) - 1
        momentum = rng.standard_normal(len(start) - d)
        kinetic, psi_steps = momentum @ momentum / 2, self.tables.steps[d:] * (math.pi / 2 / (SWEEPS - 1))
        rise = walk(
            self.tables, start.copy(), gradient, steps, np.log1p(-levels), way, psi_steps, momentum, path
        )
        return path, rise + momentum @ momentum / 2 - kinetic

    def propose(self, point: Point, rng: np.random.Generator) -> Trajectory:
        """New parameters at fixed noise."""
        path, rise = self.walk(point.position, self.gradient(point), SWEEPS, rng)
        if not math.isfinite(rise):
            return Trajectory()
        jump = self.target.jump(point, path[-1], -rise)
        if len(self.tables.linear) > len(self.basis):  # the cloud met the boundary, so the walk avoids it
            beyond = path[-1] + _OVERSHOOT * (path[-1] - point.position)
            jump.met_boundary |= not self.target.omega(beyond).is_positive_definite()
        return jump

    def to_state(self) -> State:
        """Everything but the target."""
        return {"anchor": self.anchor, "basis": self.basis} | self.tables._asdict()

    @classmethod
    def from_state(cls, target: Target, state: State) -> "Surrogate":
        """The inverse of `to_state`."""
        return cls(
            target, state["anchor"], state["basis"], WalkTables(*(state[name] for name in WalkTables._fields))
        )

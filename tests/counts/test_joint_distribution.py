"""Parameters, logits and counts drawn from the model stay so distributed under an exact sampler.

Each replicate is independent, so the mean change of any statistic is 0 within its own standard error.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from terrakin.counts.compiled import kernels
from terrakin.counts.omega import Parameters
from terrakin.counts.problem import Batch, Loci
from terrakin.counts.sampler import moves
from terrakin.counts.sampler.approximation import first_approximation
from terrakin.counts.sampler.chain import Chain
from terrakin.counts.sampler.metric import Metric
from terrakin.counts.sampler.moves import Latents, Point, Target
from terrakin.counts.sampler.ridge import Coordinates
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.priors import Uniform
from tests import twin

FALSE_ALARM = 1e-3


def statistics(point):
    logs = np.log(point.omega.parameters.to_row())
    logits = point.latents.whitening.logits(point.latents.noise)[0]
    whitened = np.linalg.solve(np.linalg.cholesky(point.omega.sigma), logits)
    lowest = np.log(np.linalg.eigvalsh(point.omega.matrix)[0])
    return np.r_[logs, np.abs(logs), logs[4] - logs[3], lowest, (whitened**2).mean(), np.abs(logits).mean()]


def smallest_p(overdispersed, replicates, priors=twin.PRIORS, size=4, **powers):
    """The Bonferroni-corrected p-value of the worst statistic, and how often the boundary was met."""
    rng = np.random.default_rng(0)
    matrices = twin.landscape(size, rng)
    sizes = np.resize([[6, 0, 9], [2, 2, 1], [4, 5, 4], [12, 3, 7]], (size, 3))
    template = twin.problem(sizes // 2, sizes, matrices, overdispersed, priors)
    changes, moved = [], []
    for _ in range(replicates):
        truth = twin.draw_parameters(matrices, priors, overdispersed, rng)
        logits, counts = twin.draw_data(matrices, truth, sizes, rng)
        loci = Loci((Batch(np.float32(counts), np.float32(sizes - counts), sizes.max(axis=1) <= 2, 0),))
        coordinates = Coordinates(replace(template, loci=loci), np.r_[0.5, np.full(3 + template.n_psi, 0.6)])
        target = Target(
            coordinates, replace(first_approximation(loci, np.full(template.n_psi, 0.1)), **powers)
        )
        position = coordinates.position(Parameters(*truth))
        whitening = target.whitening(omega := target.omega(position))
        point = Point(
            position, omega, Latents(whitening, whitening.noise([logits]), [rng.normal(size=sizes.shape)])
        )
        scales = np.r_[0.3, 0.3, np.ones(len(position) - 2)]
        chain, before = (
            Chain(target, point, rng, Metric.diagonal(scales), 0.7, np.ones(3), 2),
            statistics(point),
        )
        moved += [chain.iterate() for _ in range(4)]
        changes.append(statistics(chain.point) - before)
    of_noise, of_parameters, wall = np.mean(moved, axis=0)
    assert min(of_noise, of_parameters) > 0.15, "a chain that does not move proves nothing"
    # What a jump leaves alone still changes in its last bit, and not at random.
    p = stats.ttest_1samp(changes, 0).pvalue[~(np.abs(changes).max(axis=0) < 1e-12)]
    return p.min() * len(p), wall


@pytest.fixture(autouse=True)
def _numerics(monkeypatch):
    # The jump of alpha_2 would hide faults of the other moves, so it has a test of its own.
    monkeypatch.setattr(Chain, "is_vague", False)
    with sampling_numerics():
        yield


@pytest.mark.parametrize("overdispersed", [False, True])
@pytest.mark.slow
def test_the_joint_distribution_is_kept(overdispersed):
    assert smallest_p(overdispersed, 900)[0] > FALSE_ALARM


def test_it_is_kept_when_a_cramped_step_gives_psi_a_move_of_its_own(monkeypatch):
    monkeypatch.setattr(Chain, "is_cramped", True)
    assert smallest_p(True, 400)[0] > FALSE_ALARM


def test_it_is_kept_when_alpha_2_jumps(monkeypatch):
    monkeypatch.setattr(Chain, "is_vague", True)
    assert smallest_p(False, 500)[0] > FALSE_ALARM


def smallest_p_of_jump(name, monkeypatch):
    def iterate(chain):
        start = chain.point
        for _ in range(5):
            chain._jump(getattr(moves, name))
        return 1, chain.point is not start, False

    monkeypatch.setattr(Chain, "iterate", iterate)
    # A small and vague 1 / beta changes most in a jump, which gives its Jacobian weight.
    return smallest_p(True, 700, replace(twin.PRIORS, beta=twin.Gamma(1.5, 0.3)))[0]


@pytest.mark.parametrize("name", ["jump_alpha_E", "jump_decay"])
def test_it_is_kept_by_each_jump_of_a_slow_run(name, monkeypatch):
    assert smallest_p_of_jump(name, monkeypatch) > FALSE_ALARM


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("jump_alpha_E", lambda old, new: np.log(old.alphas / new.alphas).sum()),
        ("jump_decay", lambda old, new: np.log(new.alpha_2 / old.alpha_2)),
        ("jump_decay", lambda old, new: np.log(new.beta / old.beta)),
    ],
    ids=["alpha_E", "alpha_2", "beta"],
)
@pytest.mark.slow
def test_the_check_fails_when_part_of_a_jumps_correction_is_removed(name, part, monkeypatch):
    whole = moves._jump

    def faulty(target, point, new, log_correction):
        return whole(target, point, new, log_correction - part(point.omega.parameters, new))

    monkeypatch.setattr(moves, "_jump", faulty)
    assert smallest_p_of_jump(name, monkeypatch) < FALSE_ALARM


STRETCHED = {"stretch_reference": np.eye(4) / 60, "stretch_power": 0.4, "discount_power": 0.3}


@pytest.mark.parametrize("overdispersed", [False, True])
def test_it_is_kept_when_the_logits_are_stretched(overdispersed):
    assert smallest_p(overdispersed, 400, **STRETCHED)[0] > FALSE_ALARM


def test_the_check_fails_when_the_likelihood_does_not_see_the_stretch(monkeypatch):
    whole = kernels.residual_values
    monkeypatch.setattr(kernels, "residual_values", lambda *args: whole(*args[:4], 1.0, *args[5:]))
    assert smallest_p(False, 400, **STRETCHED)[0] < FALSE_ALARM


@pytest.mark.slow
def test_it_is_kept_where_trajectories_bounce_off_the_boundary():
    priors = replace(
        twin.PRIORS, alpha_2=Uniform(1.5, 2), alpha_D=twin.Exponential(10), alpha_E=twin.Exponential(10)
    )
    p, wall = smallest_p(False, 900, priors, size=7)
    assert wall > 0.1
    assert p > FALSE_ALARM


def of_ratios(coordinates, position):
    return np.log(coordinates.slopes(position[coordinates.head :]) * np.exp(coordinates.bounded(position)))


JACOBIANS = {
    "alpha_2's bounds": lambda self, u, _: np.log(self.slopes(u[self.head :])[0]),
    "the sum of the alphas": lambda _, u, p: -np.log(p.alpha_2),
    "one term's ratio": lambda self, u, _: of_ratios(self, u)[2],
    "psi": lambda self, u, _: of_ratios(self, u)[4:].sum(),
}


@pytest.mark.parametrize("part", JACOBIANS)
@pytest.mark.slow
def test_the_check_fails_when_a_jacobian_is_removed(part, monkeypatch):
    whole = Coordinates.log_jacobian
    monkeypatch.setattr(Coordinates, "log_jacobian", lambda *args: whole(*args) - JACOBIANS[part](*args))
    assert smallest_p(part == "psi", 300 if part in ("psi", "one term's ratio") else 900)[0] < FALSE_ALARM

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from terrakin.counts.omega import Parameters
from terrakin.counts.problem import Loci
from terrakin.counts.sampler import warmup
from terrakin.counts.sampler.advance import advance
from terrakin.counts.sampler.moves import Trajectory
from terrakin.errors import InputError
from terrakin.model.mcmc import ChainHistory, check_points, generator, sample
from terrakin.model.priors import Priors
from terrakin.runtime.executor import SERIAL
from terrakin.runtime.limits import TUNING
from tests import twin


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    matrices, sizes = twin.landscape(6, rng), np.full((6, 100), 10)
    _, counts = twin.draw_data(matrices, twin.draw_parameters(matrices, twin.PRIORS, True, rng), sizes, rng)
    return twin.problem(counts, sizes, matrices, True)


def test_cutting_a_chain_into_segments_changes_no_draw(problem):
    state, rows, segments = generator(1, 0), [], 0
    while len(rows) < 35:
        segment = advance(problem, state, 35 - len(rows), seconds=0)
        state, rows, segments = segment.state, rows + segment.draws, segments + 1
    assert segments > 20
    np.testing.assert_array_equal(rows, advance(problem, generator(1, 0), 35).draws)
    assert not np.array_equal(rows, advance(problem, generator(2, 0), 35).draws)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_logits_are_stretched_only_where_most_loci_are_fixed_within_clades(problem, overdispersed):
    rng, sizes = np.random.default_rng(0), np.full((20, 200), 2)
    matrices = twin.landscape(20, rng, terms=1)
    truth = (0.02, 0.05, 1.0, np.array([0.5, 0.1]), np.full(20 * overdispersed, 0.1))
    _, counts = twin.draw_data(matrices, truth, sizes, rng)
    fixed = twin.problem(counts, sizes, matrices, overdispersed, Priors())
    whole = advance(fixed, generator(0, 0), 10)
    usual = advance(problem, generator(0, 0), 1).state
    assert usual["stretch_power"] == 0 < whole.state["stretch_power"] < 0.5
    assert not overdispersed or whole.state["discount_power"] < usual["discount_power"]

    state, rows = generator(0, 0), []
    while len(rows) < 10:
        segment = advance(fixed, state, 10 - len(rows), seconds=0)
        state, rows = segment.state, rows + segment.draws
    np.testing.assert_array_equal(rows, whole.draws)


def test_jumps_start_at_the_same_draw_however_a_run_is_cut(problem, monkeypatch):
    def draws(points):
        return sample(partial(advance, problem), [ChainHistory()], 1, points, lambda _: False, SERIAL)[0]

    without = draws([40])
    monkeypatch.setattr(TUNING, "jumps_from", 15)
    whole = draws([40])
    np.testing.assert_array_equal(whole[:15], without[:15])
    assert not np.array_equal(whole[15], without[15])
    np.testing.assert_array_equal(draws([7, 14, 21, 30, 40]), whole)


def test_a_warm_up_leaves_the_false_mode_that_mimics_a_fast_decay(monkeypatch):
    rng, sizes = np.random.default_rng(0), np.full((30, 1000), 20)
    places = rng.random((30, 2))
    matrices = [np.linalg.norm(places[:, None] - places, axis=2)]
    _, counts = twin.draw_data(matrices, (0.5, 0.1, 1.5, np.array([9.0]), ()), sizes, rng)
    problem = twin.problem(counts, sizes, matrices, False, Priors())
    trap = Parameters(0.35, 0.11, 0.101, np.array([4.0]), np.empty(0))
    monkeypatch.setattr(warmup, "dispersed_parameters", lambda *_: trap)

    whole = advance(problem, generator(0, 0), 20).draws
    assert min(row[2] for row in whole) > 0.5
    state, rows = generator(0, 0), []
    while not rows:
        segment = advance(problem, state, 20, seconds=0)
        state, rows = segment.state, segment.draws
    np.testing.assert_array_equal(rows, whole[: len(rows)])

    monkeypatch.setattr(warmup, "best_decay", lambda *_: Trajectory())
    assert max(row[2] for row in advance(problem, generator(0, 0), 20).draws) < 0.2, "the trap must be one"


def test_distances_that_allow_no_covariance_are_named():
    # The first population is at distance 0 from all, yet the others are apart.
    apart = np.pad(1 - np.eye(4), ((1, 0), (1, 0))) * 1e4
    sizes = np.full((5, 10), 4)
    with pytest.raises(InputError, match="valid covariance"):
        advance(twin.problem(sizes // 2, sizes, [apart], False), generator(0, 0), 1)


@given(st.integers(3, 200), st.integers(1, 1500), st.integers(0, 99))
def test_the_layout_keeps_every_locus_once(size, n_loci, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 9, (size, n_loci))
    counts = rng.binomial(sizes, rng.beta(0.3, 0.3, n_loci))
    loci = Loci.of(counts, sizes)
    laid_out = np.hstack([np.vstack(batch[:2]) for batch in loci.batches]).astype(int)
    assert sorted(map(tuple, laid_out.T)) == sorted(map(tuple, np.vstack((counts, sizes - counts)).T))
    assert loci.group_sizes.min() > 0


@given(st.integers(10, 3000), st.integers(10, 30_000))
def test_check_points_rise_to_the_budget(least, most):
    points = list(check_points(least, most))
    assert (points[0], points[-1]) == (min(least, most), most)
    assert (np.diff(points) > 0).all()

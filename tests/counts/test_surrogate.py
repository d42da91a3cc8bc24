"""The surrogate's move keeps the posterior, even where the surrogate is wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import terrakin as tk
from terrakin.assembly import Model
from terrakin.likelihoods.counts.compiled.surrogate_walk import walk
from terrakin.likelihoods.counts.compiled.urn import urn_counts
from terrakin.likelihoods.counts.sampler.advance import advance, warmed_chain
from terrakin.likelihoods.counts.sampler.moves import acceptance_probability
from terrakin.mcmc.convergence import diagnose_all
from terrakin.mcmc.reproducibility import sampling_numerics
from terrakin.settings import Settings
from verification.convergence import simulated


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    made = tk.simulate(tmp_path_factory.mktemp("ridge"), populations=14, loci=300, alpha_D=0.2, seed=2)
    study = tk.prepare(tk.read_counts(made.genotypes, made.samples), made.samples, made.terms[1:])
    return Model.of(study, Settings()).likelihood.problem


@pytest.fixture(scope="module")
def chain(problem):
    with sampling_numerics():
        chain = warmed_chain(problem, np.random.default_rng(0))
    assert chain.surrogate
    return chain


def walk_anywhere(tables, start, gradient, way=1):
    """Every step is accepted, so the end depends on the steps alone."""
    end, steps = start.copy(), np.random.default_rng(0).normal(0, 0.3, (4, len(start)))
    rise = walk(tables, end, gradient, steps, np.full(steps.shape, -np.inf), way, np.empty_like(steps))
    assert (end != start).all()
    return end, rise, steps


def test_the_walk_has_the_exact_prior(chain):
    tables, coordinates, start = chain.surrogate.tables, chain.target.coordinates, chain.point.position
    flat = tables._replace(curvature=0 * tables.curvature, cubic=0 * tables.cubic)
    end, rise, _ = walk_anywhere(flat, start, np.zeros(len(flat.curvature)))
    before, after = (coordinates.log_prior(u, coordinates.parameters(u)) for u in (start, end))
    assert rise == pytest.approx(after - before, abs=1e-8)


@pytest.mark.parametrize("way", [1, -1])
def test_the_walk_retraces_its_steps_the_other_way(chain, way):
    tables, start = chain.surrogate.tables, chain.point.position
    gradient = np.random.default_rng(1).normal(size=len(tables.curvature))
    end, rise, steps = walk_anywhere(tables, start, gradient, way)
    d = len(tables.order)
    # The psi sit out the first sweep.
    back = -np.hstack((steps[::-1, :d], np.roll(steps[::-1, d:], 1, axis=0)))
    fall = walk(tables, end, gradient, back, np.full(back.shape, -np.inf), -way, np.empty_like(back))
    assert end == pytest.approx(start, abs=1e-9) and fall == pytest.approx(-rise, abs=1e-8)


def test_a_chain_drops_a_surrogate_that_keeps_failing(chain):
    tables = chain.surrogate.tables
    useless = replace(chain.surrogate, tables=tables._replace(curvature=1e-4 * tables.curvature))
    copies = [replace(chain, rng=np.random.default_rng(0), surrogate=s) for s in (useless, chain.surrogate)]
    with sampling_numerics():
        for copy in copies:
            copy.point = copy.target.point(
                chain.point.position, chain.point.latents.noise, chain.point.latents.momenta
            )
            for _ in range(60):
                copy.iterate()
    assert [bool(copy.surrogate) for copy in copies] == [False, True]


def test_a_wrong_surrogate_is_corrected_exactly(chain):
    def moments(surrogate, *, corrected=True):
        copy, rows = replace(chain, rng=np.random.default_rng(1)), []
        for _ in range(1_500):
            path = surrogate.propose(copy.point, copy.rng)
            copy.decide(path, float(acceptance_probability(path.log_ratio)) if corrected else 1)
            offset = copy.point.position - chain.point.position
            rows.append(np.r_[offset, offset**2])
        rows = np.transpose(rows)
        assert np.mean(np.diff(rows[0]) != 0) > 0.2, "a chain that does not move proves nothing"
        return rows.mean(axis=1), rows.var(axis=1) / diagnose_all(rows[:, None])[:, 0]

    def largest_z(first, second):
        return np.max(np.abs(first[0] - second[0]) / np.sqrt(first[1] + second[1]))

    tables = chain.surrogate.tables
    wrong = replace(
        chain.surrogate, tables=tables._replace(curvature=0.7 * tables.curvature, cubic=0 * tables.cubic)
    )
    with sampling_numerics():
        right = moments(chain.surrogate)
        assert largest_z(right, moments(wrong)) < 4 < largest_z(right, moments(wrong, corrected=False))


@pytest.mark.parametrize(("case", "presses"), [("at-the-boundary", True), ("zero-effect", False)])
def test_proposals_of_a_surrogate_report_the_boundary(case, presses):
    rng, met = np.random.default_rng(1), []
    with sampling_numerics():
        chain = warmed_chain(simulated(case, rng).likelihood.problem, rng)
        for _ in range(300):
            chain.iterate()
            met.append(chain.surrogate.propose(chain.point, rng).met_boundary)
    assert (np.mean(met) > 0.05) == presses


def test_a_chain_with_a_surrogate_can_be_cut_anywhere(problem):
    whole = advance(problem, np.random.default_rng(0), 25)
    state, draws = np.random.default_rng(0), []
    while len(draws) < 25:
        part = advance(problem, state, 25 - len(draws), 0, len(draws))
        state, draws = part.state, draws + part.draws
    assert whole.state["surrogate"] and np.array_equal(draws, whole.draws)


@pytest.mark.parametrize("psi", [0.0, 0.3])
def test_the_urn_gives_beta_binomial_counts(psi):
    sizes = np.tile(np.array([6, 0, 2], np.float32), (1, 20_000))
    counts = urn_counts(np.full(sizes.shape, 0.3, np.float32), sizes, np.array([psi]), 5)[0].astype(int)
    law = stats.betabinom(6, 0.3 / psi, 0.7 / psi) if psi else stats.binom(6, 0.3)
    assert stats.chisquare(np.bincount(counts[::3]), 20_000 * law.pmf(np.arange(7))).pvalue > 0.001
    assert (counts <= sizes[0]).all() and abs(np.corrcoef(counts[::3], counts[2::3])[0, 1]) < 0.03

"""The surrogate's move keeps the posterior, even where the surrogate is wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import terrakin as tk
from terrakin.assembly import Model
from terrakin.counts.compiled.prediction import urn_counts
from terrakin.counts.compiled.surrogate_walk import walk
from terrakin.counts.sampler.advance import advance, warmed_chain
from terrakin.counts.sampler.surrogate_fit import _refine_psi
from terrakin.model.convergence import diagnose_all
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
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


def walk_anywhere(tables, start, gradient, steps, way, speed, momentum):
    """Every step is accepted, so the end depends on the steps and the momentum alone."""
    end, momentum, levels = start.copy(), momentum.copy(), np.full(steps.shape, -np.inf)
    psi_steps, path = speed * tables.steps[len(tables.order) :], np.empty((len(steps), len(start)))
    rise = walk(tables, end, gradient, steps, levels, way, psi_steps, momentum, path)
    return end, rise, momentum


def steps_and_momentum(tables):
    rng = np.random.default_rng(0)
    return rng.normal(0, 0.3, (4, len(tables.order))), rng.normal(size=len(tables.centre))


@pytest.mark.parametrize(("speed", "error"), [(0, 1e-8), (1e-3, 1e-6)])
def test_the_walk_has_the_exact_prior(chain, speed, error):
    """Leapfrog steps keep the energy, up to the cube of their length."""
    tables, coordinates, start = chain.surrogate.tables, chain.target.coordinates, chain.point.position
    flat = tables._replace(curvature=0 * tables.curvature, cubic=0 * tables.cubic)
    (steps, drawn), gains = steps_and_momentum(tables), []
    for momentum in (drawn, np.ones(len(drawn)), drawn[::-1]):
        end, rise, last = walk_anywhere(flat, start, np.zeros(len(flat.curvature)), steps, 1, speed, momentum)
        before, after = (coordinates.log_prior(u, coordinates.parameters(u)) for u in (start, end))
        gains.append((last @ last - momentum @ momentum) / 2)
        assert rise + gains[-1] == pytest.approx(after - before, abs=error)
    assert np.abs(gains).max() > 100 * error or not speed


@pytest.mark.parametrize("way", [1, -1])
def test_the_walk_retraces_its_steps_the_other_way(chain, way):
    tables, start = chain.surrogate.tables, chain.point.position
    gradient = np.random.default_rng(1).normal(size=len(tables.curvature))
    steps, momentum = steps_and_momentum(tables)
    end, rise, last = walk_anywhere(tables, start, gradient, steps, way, 0.2, momentum)
    back, fall, first = walk_anywhere(tables, end, gradient, -steps[::-1], -way, 0.2, -last)
    assert (end != start).all()
    assert back == pytest.approx(start, abs=1e-9) and first == pytest.approx(-momentum, abs=1e-8)
    assert fall == pytest.approx(-rise, abs=1e-8)


def test_a_wrong_curvature_of_psi_is_measured_again(chain):
    tables, r = chain.surrogate.tables, len(chain.surrogate.basis)
    wrong = tables._replace(
        **{name: getattr(tables, name).copy() for name in ("curvature", "cubic", "steps")}
    )
    own = np.arange(r, len(tables.curvature))
    wrong.curvature[own, own] *= 1.5
    copy = replace(chain, rng=np.random.default_rng(2))
    with sampling_numerics():
        latents = chain.point.latents
        copy.point = copy.target.point(chain.point.position, latents.noise, latents.momenta)
        _refine_psi(copy, replace(chain.surrogate, tables=wrong))
    assert np.median(wrong.curvature[own, own] / tables.curvature[own, own]) == pytest.approx(1, abs=0.1)
    assert (wrong.steps[-len(own) :] > tables.steps[-len(own) :]).all()


def test_a_chain_drops_a_surrogate_that_keeps_failing(chain):
    tables = chain.surrogate.tables
    useless = replace(chain.surrogate, tables=tables._replace(curvature=1e-4 * tables.curvature))
    copies = [replace(chain, rng=np.random.default_rng(0), surrogate=s) for s in (useless, chain.surrogate)]
    with sampling_numerics():
        for copy in copies:
            copy.point = copy.target.point(
                chain.point.position, chain.point.latents.noise, chain.point.latents.momenta
            )
            for _ in range(120):  # half are trajectories
                copy.iterate()
    assert [bool(copy.surrogate) for copy in copies] == [False, True]


def test_a_wrong_surrogate_is_corrected_exactly(chain):
    def moments(surrogate, *, corrected=True):
        copy, rows = replace(chain, rng=np.random.default_rng(1)), []
        for _ in range(1_500):
            path = surrogate.propose(copy.point, copy.rng)
            copy.decide(path if corrected else replace(path, log_ratio=0))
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


def test_a_psi_that_the_start_puts_at_0_with_certainty_is_found_in_the_warm_up(tmp_path):
    made = tk.simulate(tmp_path, populations=12, loci=3000, seed=2)
    counts = tk.read_counts(made.genotypes, made.samples)
    copies, sizes = counts.allele_counts.copy(), counts.sample_sizes.copy()
    # One individual, which has no heterozygous locus at half of them.
    rng, frequencies = np.random.default_rng(0), copies[0] / sizes[0].clip(1)
    outbred, inbred = rng.binomial(2, frequencies), 2 * rng.binomial(1, frequencies)
    copies[0], sizes[0] = np.where(rng.random(len(outbred)) < 0.5, outbred, inbred), 2
    study = tk.prepare(replace(counts, allele_counts=copies, sample_sizes=sizes), made.samples)
    right = Model.of(study, Settings()).likelihood.problem
    shrink = np.r_[0.01, np.ones(11)]
    guess = right.guess._replace(
        psi=right.guess.psi * shrink**1.5,
        psi_covariance=right.guess.psi_covariance * np.outer(shrink, shrink),
    )
    reference, found = (
        np.array(advance(each, np.random.default_rng(1), 150).draws)[:, 4]
        for each in (right, replace(right, guess=guess))
    )
    sizes = diagnose_all(np.array([[reference], [found]]))[:, 0]
    assert abs(found.mean() - reference.mean()) < 4 * reference.std() * np.sqrt((1 / sizes).sum())
    assert sizes[1] > 30 and reference.mean() > 0.5

"""The Gaussian model's surrogate is close, and a chain on it keeps the posterior even where it is not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.gaussian import sampler
from terrakin.gaussian import surrogate as module
from terrakin.gaussian.problem import Evaluation
from terrakin.gaussian.surrogate import fit_surrogate
from terrakin.model.convergence import diagnose_all
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from tests.gaussian import twin
from verification import lineage_effects, weak_patterns
from verification.coverage import under_model
from verification.harness import default_model, geometry

PRIORS = tk.Priors(alpha_0=tk.Gamma(3, 3), alpha_D=tk.LogNormal(0.3, 1), inverse_phi=tk.LogNormal(0.05, 1))


@pytest.fixture(autouse=True)
def numerics():
    with sampling_numerics():
        yield


def mode_of(case):
    if case == "haploids":
        counts, sizes, matrices, *_ = under_model("one haploid a site", np.random.default_rng(0), 30)
        return default_model(counts, sizes, matrices, "gaussian").fitted.mode
    data = twin.data(1, size=16, n_loci=1500, alphas=(0.2, 0.1, 0.0))
    return twin.fitted(*data, *{"default": (), "euclidean": (PRIORS, "euclidean")}[case]).mode


def expansion_of(mode):
    """The surrogate that many populations would get. These few would get the exact walk."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_MOST_FOR_EXACT", 0)
        return fit_surrogate(mode)


@pytest.fixture(scope="module")
def fitted():
    with sampling_numerics():
        return (mode := mode_of("default")), expansion_of(mode)


def chains(mode, surrogate, count):
    around = geometry(mode)
    ends = [sampler.advance(around, np.random.default_rng(i), count, surrogate=surrogate) for i in range(2)]
    return np.array([each.draws for each in ends]), ends[0].state


def differences(first, second, n_columns):
    """In Monte Carlo errors, between the shares of two runs that lie below some quantiles of both."""
    found = []
    for level in (0.1, 0.5, 0.9):
        cuts = np.quantile(np.hstack((first, second))[..., :n_columns], level, axis=(0, 1))
        below = [np.moveaxis(x[..., :n_columns] < cuts, -1, 0).astype(float) for x in (first, second)]
        variance = sum(level * (1 - level) / diagnose_all(x)[:, 0] for x in below)
        found.append((below[0].mean(axis=(1, 2)) - below[1].mean(axis=(1, 2))) / np.sqrt(variance))
    return np.ravel(found)


@pytest.mark.parametrize("case", ["default", "euclidean", "haploids"])
def test_the_walk_follows_the_exact_prior_and_a_likelihood_that_is_close(case):
    mode, rng = mode_of(case), np.random.default_rng(0)
    surrogate, problem, position, errors = expansion_of(mode), mode.problem, mode.position, []

    def density(x):
        return surrogate.log_likelihood(x) + problem.log_prior(x, problem.values(x))[0]

    for _ in range(40):
        new, rise = surrogate.propose(position, rng)
        assert rise == pytest.approx(density(new) - density(position), abs=1e-3)
        position = new
        errors.append((problem.n_loci * Evaluation(problem, new).value, surrogate.log_likelihood(new)))
    exact, quick = np.transpose(errors)
    assert np.std(exact - quick) < 0.15 * exact.std()


def with_lineages():
    study = tk.prepare(*lineage_effects.simulate(np.random.default_rng(0), 2, True, 20))
    fitted = fit_model(study, Settings(model="gaussian", lineages=2)).fitted
    return fitted.mode.with_lineages_fixed()


def with_little_pattern():
    study = tk.prepare(*weak_patterns.simulate(1, 0))
    return fit_model(study, Settings(model="gaussian", lineages=1)).fitted.mode


FEW = {
    "default": lambda: mode_of("default"),
    "euclidean": lambda: mode_of("euclidean"),
    "haploids": lambda: mode_of("haploids"),
    "lineages": with_lineages,
    "weak": with_little_pattern,
}


@pytest.mark.parametrize("case", FEW)
def test_with_few_populations_the_walk_follows_the_posterior_itself(case):
    mode, rng = FEW[case](), np.random.default_rng(0)
    surrogate, problem, position = fit_surrogate(mode), mode.problem, mode.position

    def density(x):
        return problem.n_loci * Evaluation(problem, x).value + problem.log_prior(x, problem.values(x))[0]

    assert surrogate.is_exact
    for _ in range(20):
        new, rise = surrogate.propose(position, rng)
        assert (new != position).all() and rise == pytest.approx(density(new) - density(position), abs=1e-4)
        position = new


@pytest.mark.parametrize("alleles", [1, 10])
@pytest.mark.slow
def test_where_the_data_say_little_the_exact_walk_matches_importance_sampling(alleles):
    """Its steps change scale, and any sampling noise makes up for them. A wrong Jacobian would show here."""
    mode, rng = twin.fitted(*twin.data(2, 5, 150, (2.0, 0.5), alleles)).mode, np.random.default_rng(0)
    assert bool(mode.problem.sampling_noise) == (alleles == 1)
    around, surrogate, walked = geometry(mode), fit_surrogate(mode), [mode.position]
    for _ in range(2_000):
        walked.append(surrogate.propose(walked[-1], rng)[0])
    walked = np.array([around.unbounded(x) for x in walked[1:]])
    # Any proposal with heavy tails will do, as the weights are exact.
    proposal = stats.multivariate_t(walked.mean(axis=0), np.cov(walked.T), df=5, seed=rng)
    draws = proposal.rvs(12_000)
    logs = np.array([around.log_density(v)[0] for v in draws]) - proposal.logpdf(draws)
    weights = softmax(np.nan_to_num(logs, nan=-np.inf))
    for level in (0.2, 0.5, 0.8):
        cuts = np.quantile(walked, level, axis=0)
        shares = weights @ (draws < cuts)
        of_walk = level * (1 - level) / diagnose_all((walked < cuts).T[:, None].astype(float))[:, 0]
        errors = np.sqrt(weights**2 @ ((draws < cuts) - shares) ** 2 + of_walk)
        assert (np.abs(shares - level) < 3.7 * errors).all() and np.median(errors) < 0.03


@pytest.mark.slow
def test_a_wrong_surrogate_still_gives_the_posterior(fitted, monkeypatch):
    mode, surrogate = fitted
    tables, size = surrogate.tables, mode.problem.layout.size
    pull = np.eye(len(tables.gradient))[0] * np.sqrt(tables.curvature[0, 0])
    slopes = tables.slopes + 0.15 * np.sqrt(mode.problem.n_loci / 2)
    wrong = replace(surrogate, tables=tables._replace(gradient=tables.gradient + 0.4 * pull, slopes=slopes))
    (plain, _), (walked, state) = chains(mode, None, 1000), chains(mode, wrong, 1500)
    assert state["tuned"] == 0 and walked[..., -2].mean() < 0.75
    assert np.abs(differences(plain, walked, size)).max() < 4
    # Without the exact step, the same check fails.
    monkeypatch.setattr(type(wrong), "stands_in", True)
    assert np.abs(differences(plain, chains(mode, wrong, 1500)[0], size)).max() > 4


def test_a_chain_drops_a_surrogate_that_keeps_failing_and_tunes_its_trajectories(fitted):
    mode, surrogate = fitted
    useless = replace(surrogate, tables=surrogate.tables._replace(slopes=1.3 * surrogate.tables.slopes))
    draws, state = chains(mode, replace(useless, mode=None), 250)
    assert state["tuned"] == sampler.WARM_UP and draws[0, -80:, -2].mean() > 0.7
    assert chains(mode, surrogate, 250)[1]["tuned"] == 0
    # Among few sites, the exact walk takes over instead.
    state = chains(mode, replace(useless, mode=mode.position), 250)[1]
    assert state["tuned"] == 0 and state["acceptance"] == 0


def test_a_warm_up_does_not_follow_a_surrogate_to_where_it_is_wrong(fitted):
    (mode, surrogate), rng = fitted, np.random.default_rng(0)
    tables, around = surrogate.tables, geometry(mode)
    pull = np.eye(len(tables.gradient))[0] * np.sqrt(tables.curvature[0, 0])
    wrong = replace(surrogate, tables=tables._replace(gradient=tables.gradient + 30 * pull), mode=None)

    def loss(position):
        return mode.problem.n_loci * (mode.at.value - Evaluation(mode.problem, position).value)

    state = sampler.advance(around, rng, 1, surrogate=wrong).state
    assert state["tuned"] == sampler.WARM_UP
    # A draw's loss is about half a chi-squared, with a degree for each coordinate.
    assert (
        loss(around.position(state["position"]))
        < 1.5 * len(mode.position)
        < loss(wrong.propose(mode.position, rng)[0])
    )


def test_it_stands_in_only_where_it_was_checked(fitted, monkeypatch):
    (mode, surrogate), problem = fitted, fitted[0].problem
    monkeypatch.setattr(type(surrogate), "stands_in", True)
    near = surrogate.propose(mode.position, np.random.default_rng(0))[0]
    far = near + 3 * np.eye(len(near))[1]
    errors = [
        surrogate.followed(x, problem.values(x)) - problem.n_loci * Evaluation(problem, x).value
        for x in (near, far)
    ]
    assert 0 < abs(errors[0]) < 1 and errors[1] == 0


def test_a_chain_can_be_cut_anywhere_and_goes_on_from_one_of_trajectories(fitted):
    (mode, surrogate), state, draws = fitted, np.random.default_rng(0), []
    while len(draws) < 30:
        segment = sampler.advance(geometry(mode), state, 30 - len(draws), 0, surrogate=surrogate)
        state, draws = segment.state, draws + segment.draws
    np.testing.assert_array_equal(draws, chains(mode, surrogate, 30)[0][0])
    stored = {key: chains(mode, None, 1)[1][key] for key in ("position", "step", "warmed", "rng")}
    later = sampler.advance(geometry(mode), stored, 30, surrogate=surrogate)
    assert later.state["acceptance"] < 1 and np.mean(later.draws, axis=0)[-2] > 0.7


@pytest.mark.slow
def test_for_many_populations_it_stands_in_for_the_likelihood_and_threads_change_nothing(tmp_path):
    made = tk.simulate(tmp_path, populations=210, loci=1500, seed=1)
    study = tk.prepare(tk.read_summary(made.genotypes, made.samples), made.samples, made.terms[:1])
    alone, shared = (
        tk.fit(study, model="gaussian", chains=2, max_draws=30, jobs=jobs, progress=False) for jobs in (1, 2)
    )
    assert alone.posterior.identical(shared.posterior) and alone.decoys.identical(shared.decoys)
    assert alone.effects.equals(shared.effects)
    assert sum("follow an expansion" in note.text for note in alone.notes) == 1

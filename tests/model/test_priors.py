import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk

POSITIVE = st.floats(0.01, 50)
PRIORS = st.one_of(
    st.builds(tk.Gamma, POSITIVE, POSITIVE),
    st.builds(tk.Exponential, POSITIVE),
    st.builds(tk.LogNormal, POSITIVE, POSITIVE),
)


@given(PRIORS)
def test_the_sampler_and_scipy_mean_the_same_density(prior):
    x, (a, b, c) = np.array([0.01, 0.5, 3.0]), prior._coefficients()
    ours = a * np.log(x) + b * x + c * np.log(x) ** 2
    np.testing.assert_allclose(np.diff(ours), np.diff(prior.to_scipy().logpdf(x)), rtol=1e-8, atol=1e-8)


@given(PRIORS)
def test_the_sampler_draws_from_that_density(prior):
    rng, n = np.random.default_rng(0), 1000
    draws, shares = np.array([prior._draw(rng) for _ in range(n)]), np.array([0.2, 0.5, 0.9])
    below = (draws[:, None] < prior.to_scipy().ppf(shares)).mean(axis=0)
    assert (np.abs(below - shares) < 4 * np.sqrt(shares * (1 - shares) / n)).all()


@given(PRIORS, st.text(min_size=1))
def test_priors_survive_as_text(prior, term):
    priors = tk.Priors(beta=prior, alpha_2=tk.Uniform(0.2, 1), terms={term: prior})
    assert tk.Priors.from_text(priors.to_text()) == priors


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("alpha_0", "normal(0, 1)", "Cannot read"),
        ("alpha_0", "gamma(1)", "Cannot read"),
        ("alpha_0", "gamma(1, -1)", "not valid"),
        ("alpha_0", "gamma(1, nan)", "not valid"),
        ("alpha_2", "uniform(0.1, 3)", "not valid"),
        ("alpha_2", "gamma(1, 1)", "must be uniform"),
        ("beta", "uniform(0.1, 1)", "must be gamma"),
        ("phi", "gamma(1, 1)", "No parameter is called"),
    ],
)
def test_bad_priors_are_refused(name, text, message):
    with pytest.raises(tk.InputError, match=message):
        tk.Priors.from_text({name: text})


@pytest.mark.parametrize(
    "prior", [tk.Gamma(0.4, 3), tk.Exponential(5), tk.LogNormal(2, 0.7), tk.Uniform(0.3, 1.5)]
)
def test_quantiles_and_densities_are_scipys(prior):
    levels = np.linspace(0.01, 0.99, 9)
    np.testing.assert_allclose(prior._quantiles(levels), prior.to_scipy().ppf(levels))
    np.testing.assert_allclose(prior._density(2 * levels), prior.to_scipy().pdf(2 * levels))

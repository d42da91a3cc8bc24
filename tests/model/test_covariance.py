import numpy as np
import pytest

from terrakin.counts.omega import Omega, Parameters
from terrakin.model.covariance import Covariance
from tests import twin

NO_PSI = np.empty(0)


@pytest.mark.parametrize("form", ["additive", "euclidean"])
def test_omega_matches_its_definition(form):
    matrices, alphas = twin.landscape(6, np.random.default_rng(0)), np.array([0.4, 0.2, 0.7])
    omega = Omega(Covariance.of(matrices, form, 0.02), Parameters(2, 0.5, 0.8, alphas, NO_PSI))
    np.testing.assert_allclose(omega.matrix, twin.omega(matrices, 2, alphas, 0.8, form, 0.02))
    np.testing.assert_allclose(omega.sigma, omega.matrix + 2)


@pytest.mark.parametrize("form", ["additive", "euclidean"])
def test_one_unit_of_a_term_lowers_covariance_as_much_as_its_km(form):
    alphas, km = np.array([0.3, 0.9]), 10.0
    # Population 1 is one unit from population 0 at the same place; 2 is far from 0 but no different.
    term = np.abs(np.subtract.outer(*2 * [[0, 1, 0, 7.0]]))
    for _ in range(100):
        covariance = Covariance.of([np.abs(np.subtract.outer(*2 * [[0, 0, km, 500]])), term], form)
        (km,) = covariance.distance_per_unit(alphas)
    matrix = Omega(covariance, Parameters(1, 1, 0.7, alphas, NO_PSI)).matrix
    assert matrix[0, 1] == pytest.approx(matrix[0, 2], rel=1e-9)


def test_omega_itself_is_checked_and_not_sigma():
    star = np.array([[0, 1, 1, 1], [1, 0, 2, 2], [1, 2, 0, 2], [1, 2, 2, 0.0]])
    omegas = [
        Omega(Covariance.of([star]), Parameters(1, 0.01, x, np.array([0.1]), NO_PSI))
        for x in np.linspace(1, 2, 2001)
    ]
    truth = np.array([[np.linalg.eigvalsh(m)[0] > 0 for m in (o.matrix, o.sigma)] for o in omegas])
    assert [omega.is_positive_definite() for omega in omegas] == list(truth[:, 0])
    assert truth[0, 0]
    assert (truth[:, 1] & ~truth[:, 0]).any()


def test_a_tied_term_gives_the_same_omega():
    covariance = Covariance.of(twin.landscape(5, np.random.default_rng(1)))
    free = Omega(covariance, Parameters(1, 1, 1, np.array([0.4, 1.2, 0.1]), NO_PSI))
    tied = Omega(covariance.tied(1, 3), Parameters(1, 1, 1, np.array([0.4, 0.1]), NO_PSI))
    np.testing.assert_allclose(tied.matrix, free.matrix)

import itertools

import numpy as np
import pytest

from terrakin.analysis.comparison import PERMUTATIONS, mantel_tests
from tests import twin
from tests.programs import program, require_r

VEGAN = """
suppressMessages(library(vegan)); set.seed(1)
m <- lapply(0:2, function(i) as.dist(as.matrix(read.table(paste0(i, ".txt")))))
a <- mantel(m[[1]], m[[2]], permutations = 9999)
b <- mantel.partial(m[[1]], m[[2]], m[[3]], permutations = 9999)
cat(format(c(a$statistic, a$signif, b$statistic, b$signif), digits = 15))
"""


def matrices(size):
    distance, term, barrier = twin.landscape(size, np.random.default_rng(0))
    return distance + 0.08 * term + barrier, term, distance


def assert_same_p(first, second):
    assert 0.01 < second < 0.99
    assert first == pytest.approx(second, abs=4 * np.sqrt(2 * second * (1 - second) / PERMUTATIONS))


def test_matches_vegan(tmp_path):
    require_r("vegan")
    for i, matrix in enumerate(matrices(14)):
        np.savetxt(tmp_path / f"{i}.txt", matrix)
    printed = program("Rscript", "-e", VEGAN, cwd=tmp_path)
    theirs, ours = (
        list(map(float, printed.split())),
        mantel_tests(*matrices(14), np.random.default_rng(1)),
    )
    np.testing.assert_allclose(ours[::2], theirs[::2], atol=1e-12)
    assert_same_p(ours.mantel_p, theirs[1])
    assert_same_p(ours.partial_mantel_p, theirs[3])


def test_partial_p_matches_the_enumeration_of_all_orders():
    genetic, term, control = matrices(6)
    upper = np.triu_indices(6, 1)

    def residuals(matrix):
        return matrix[upper] - np.polyval(np.polyfit(control[upper], matrix[upper], 1), control[upper])

    orders = itertools.permutations(range(6))
    r = np.array([np.corrcoef(residuals(genetic[np.ix_(o, o)]), residuals(term))[0, 1] for o in orders])
    ours = mantel_tests(genetic, term, control, np.random.default_rng(1))
    assert ours.partial_mantel_r == pytest.approx(r[0])
    assert_same_p(ours.partial_mantel_p, (r >= r[0]).mean())


def test_a_missing_distance_gives_no_p_value():
    genetic, term, control = matrices(6)
    genetic[0, 1] = genetic[1, 0] = np.nan
    assert np.isnan(mantel_tests(genetic, term, control, np.random.default_rng(1))).all()

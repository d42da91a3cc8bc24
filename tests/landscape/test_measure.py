import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from terrakin import category_term, column_term, matrix_term
from terrakin.errors import InputError, TerrakinWarning
from terrakin.landscape.measure import measure_landscape
from tests.landscape.builders import GRID, cautions, facts, groups, landscape, measure, sheet

THREE = [(0, 0), (1, 0), (0, 2)]
NAMES = ["p0", "p1", "p2"]
SQUARE = np.array([[0, 1.5, 2], [1.5, 0, 3], [2, 3, 0]])


def labelled(values):
    names = [f"p{i}" for i in range(len(values))]
    return pd.DataFrame(values, index=names, columns=names)


def test_geodesic_distance():
    geographic = landscape([(0, 0), (0, 90), (179.5, 0), (-179.5, 0)]).distance
    assert (geographic.name, geographic.unit) == ("geographic", "km")
    assert geographic.matrix.loc["p1", "p0"] == pytest.approx(10_001.965729)  # the WGS84 quarter meridian
    assert geographic.matrix.loc["p2", "p3"] == pytest.approx(6378.137 * np.pi / 180)


def test_columns_and_categories():
    samples = sheet(THREE, rain=[5, 1, 2], host=["oak", "elm", "oak"])
    rain, host = landscape(samples, column_term("rain", unit="mm"), category_term("host")).terms
    np.testing.assert_array_equal(rain.matrix, [[0, 4, 3], [4, 0, 1], [3, 1, 0]])
    assert (rain.name, rain.unit, groups(host), host.unit) == ("rain", "mm", "010", "difference")


def test_doubtful_cells_are_told():
    samples = sheet([*THREE, (3, 3)], rain=[5, 7, 2, 1], host=["oak", "Oak", "oak", "NA"])
    told = cautions(landscape(samples, column_term("rain"), category_term("host")))
    assert "oak, Oak differ only in case" in told
    assert "NA counts as a class" in told


def test_dropping_applies_to_every_term_and_warns_once():
    samples = sheet(GRID, rain=[None, *range(11)], host=[*"ababababab", "", "a"])
    terms = [column_term("rain"), category_term("host")]
    with pytest.raises(InputError, match=r"rain.*blank at 1 site.*p0.*`drop_unmeasured"):
        landscape(samples, *terms)
    with pytest.warns(TerrakinWarning) as issued:
        measured = measure_landscape(samples, terms, drop_unmeasured=True)
    assert [str(w.message) for w in issued] == [n.text for n in measured.notes if n.level == "warning"]
    assert measured.populations == tuple(f"p{i}" for i in (*range(1, 10), 11))
    for each in (measured.distance, *measured.terms):
        assert tuple(each.matrix.index) == tuple(each.matrix.columns) == measured.populations
    with pytest.raises(InputError, match=r"at least 2 populations.*p0, p1"):
        landscape(sheet(THREE, rain=[None, None, 1]), terms[0], drop_unmeasured=True)


def test_a_term_can_replace_distance_and_be_pickled():
    river = pickle.loads(pickle.dumps(matrix_term("river", labelled(SQUARE), unit="river km")))
    measured = landscape(THREE, distance=river)
    assert (measured.distance.name, measured.distance.unit, measured.terms) == ("river", "river km", ())
    np.testing.assert_array_equal(measured.distance.matrix, SQUARE)


def test_names():
    for name in ("", " ", "Geographic"):
        with pytest.raises(InputError, match="name"):
            column_term(name)
    with pytest.raises(InputError, match="share a name: Rain, rain"):
        landscape(THREE, column_term("rain"), distance=matrix_term("Rain", labelled(SQUARE)))


def test_too_many_populations():
    with pytest.raises(InputError, match="5,001 populations are more than the limit"):
        landscape([(i / 100, 0) for i in range(5001)])


@pytest.mark.parametrize("term", [column_term("same"), category_term("same"), category_term("unique")])
def test_constant_terms(term):
    with pytest.raises(InputError, match=f"Term {term.name} is constant"):
        landscape(sheet(THREE, same=[4, 4, 4], unique=list("abc")), term)


@given(st.permutations(range(4)), st.permutations(range(4)))
def test_matrix_is_joined_by_label(rows, columns):
    table = labelled(np.pad(SQUARE, (0, 1), constant_values=9)).iloc[list(rows), list(columns)]
    measured = measure(THREE, matrix_term("m", table))
    np.testing.assert_array_equal(measured.matrix, SQUARE)
    assert "1 row not used here: p3" in facts(measured)


@pytest.mark.parametrize(
    "text",
    [
        '"","p0","p1","p2"\n"p0",0,1.5,2\n"p1",1.5,0,3\n"p2",2,3,0\n',
        '"p0" "p1" "p2"\n"p0" 0 1.5 2\n"p1" 1.5 0 3\n"p2" 2 3 0\n',
        "\ufeffSITE;P2;P1;P0\r\np0;2;1,5;0\r\np1;3;0;1,5\r\np2;0;3;2\r\n",
        ",p0,p1,p2\np0,NA,NA,NA\np1,1.5,NA,NA\np2,2,3,NA\n",
        ",p0,p1,p2\np0,0,,\np1,1.5,0,\np2,2,3,0\n",
    ],
)
def test_matrix_files(tmp_path, text):
    (path := tmp_path / "m.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(measure(THREE, matrix_term("m", path)).matrix, SQUARE)


def test_matrix_with_column_labels_that_r_changed():
    names = ["007", "La Paz", "x"]
    table = pd.DataFrame(SQUARE, index=names, columns=["X007", "La.Paz", "x"])
    measured = measure(sheet(THREE, population=names), matrix_term("m", table))
    np.testing.assert_array_equal(measured.matrix.loc[names, names], SQUARE)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (labelled(SQUARE + np.eye(3, k=1)), "not symmetric: p0 to p1 is 2.5, but p1 to p0 is 1.5"),
        (labelled(-SQUARE), "negative distance: p0 to p1"),
        (labelled(SQUARE + np.eye(3)), "zero diagonal: p0 to p0 is 1"),
        (labelled(np.where(SQUARE == 3, np.nan, SQUARE)), "p1 to p2 is blank"),
        (labelled(np.where(SQUARE == 3, np.inf, SQUARE)), "p1 / p2 is not a finite number"),
        (pd.DataFrame(SQUARE), "labelled 0, 1, 2, but the populations are p0"),
        (pd.DataFrame(SQUARE, NAMES, ["p0", "p1", "q"]), "only on rows: p2; only on columns: q"),
        (pd.DataFrame(SQUARE, ["p0", "p1", "p1"], NAMES), "repeats the row labels p1"),
        (labelled(SQUARE).rename(index={"p2": "P2"}, columns={"p2": "P2"}), "labels are P2.*no row for.*p2"),
    ],
)
def test_matrix_refused(table, message):
    with pytest.raises(InputError, match=message):
        measure(THREE, matrix_term("m", table))


def test_valid_distances_raise_no_alarm():
    rng = np.random.default_rng(1)
    points = list(rng.uniform((-180, -80), (180, 80), (30, 2)))
    samples = sheet(points, rain=rng.random(30), host=rng.choice(list("abc"), 30))
    elsewhere = landscape(list(rng.uniform((-180, -80), (180, 80), (30, 2)))).distance.matrix.round()
    found = landscape(samples, column_term("rain"), category_term("host"), matrix_term("m", elsewhere))
    # Random places are mostly at sea, which rightly gets a warning of its own.
    assert not [x for x in found.notes if x.level == "warning" and "--habitat sea" not in x.text]


def test_matrix_that_gives_no_valid_covariance():
    crosses = np.zeros((12, 12))
    crosses[:3, 3:6] = crosses[3:6, :3] = 1  # two groups that are apart, yet both at 0 from a third
    assert np.linalg.eigvalsh(np.exp(-crosses)).min() < 0
    assert "m is not Euclidean-embeddable" in cautions(landscape(GRID, matrix_term("m", labelled(crosses))))


def test_collinear_terms():
    rng = np.random.default_rng(2)
    lon, rain = rng.uniform(0, 20, 30), rng.random(30)
    samples = sheet([(x, 0) for x in lon], east=lon + rng.normal(0, 1, 30), rain=rain, inches=rain / 25.4)
    told = cautions(landscape(samples, *map(column_term, ("east", "rain", "inches"))))
    assert "east is nearly collinear with geographic distance" in told
    assert "inches repeats rain" in told
    assert "rain is nearly" not in told and "rain repeats" not in told


def test_term_that_is_the_sum_of_others():
    rng = np.random.default_rng(3)
    parts = [np.abs(values[:, None] - values) for values in rng.random((3, 12))]
    terms = [matrix_term(f"m{i}", labelled(matrix)) for i, matrix in enumerate([*parts, sum(parts)])]
    assert "taken together (R-squared of 0.9 or more): m0, m1, m2, m3" in cautions(landscape(GRID, *terms))


def test_few_populations_and_a_lone_site():
    told = cautions(landscape(sheet(GRID[:5], host=list("aaaba")), category_term("host")))
    assert "5 populations are too few to tell 1 term and distance apart" in told
    assert "sets only p3 apart" in told

"""When what was read cannot be genotypes of populations, that is said before any result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk
from tests.exploration.studies import as_array, cline, explore, warnings_of
from tests.genotypes.files import quietly

pytestmark = quietly
DOUBT = "does not look like genotypes of populations"


def _mirrored(dosages, rng):
    return np.stack((dosages, 2 - dosages), axis=1).reshape(-1, dosages.shape[1])


def _heterozygous(dosages, rng):
    return np.where(rng.random(dosages.shape) < 0.9, 1, dosages)


def _one_family(dosages, rng):
    mother, father = (np.broadcast_to(dosages[:, [i]], dosages.shape) for i in (0, 1))
    return rng.binomial(1, mother / 2) + rng.binomial(1, father / 2)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(_mirrored, "add up to a constant"), (_heterozygous, "is heterozygous"), (_one_family, "relatives")],
)
def test_the_likely_cause_opens_the_summary_and_the_report(spoil, cause, tmp_path):
    dosages, _, sheet = cline(0, n_loci=800)
    found = explore(spoil(dosages, np.random.default_rng(0)), sheet, out=tmp_path)
    first = repr(found).splitlines()[0]
    assert DOUBT in first and cause in first
    assert (tmp_path / "report.html").read_text().partition("There are 96 samples")[0].count(cause) == 1


def test_sites_that_differ_less_than_sampling_would_make_them_are_doubted(tmp_path):
    _, frequencies, sheet = cline(0, n_loci=300, drift=0.01)
    sites = sheet.drop_duplicates("population").drop(columns="sample").assign(n=3)
    np.savetxt(tmp_path / "pools.txt", frequencies.T, "%.3f")
    assert "F_ST = -" in warnings_of(tk.read_counts(tmp_path / "pools.txt", sites, size_column="n"))


@given(
    st.integers(0, 10**6),
    st.integers(2, 10),
    st.integers(1, 8),
    st.sampled_from([12, 60, 500]),
    st.sampled_from([0, 0.3, 1]),
)
def test_sound_genotypes_are_never_doubted(seed, n_sites, size, n_loci, drift):
    dosages, _, sheet = cline(seed, n_sites, size, n_loci, drift)
    assert DOUBT not in warnings_of(tk.read_counts(**as_array(dosages, sheet)))

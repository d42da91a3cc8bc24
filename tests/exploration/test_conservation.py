"""The table for conservation, against plain versions and planted sites."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import hypergeom

from terrakin.exploration import conservation, sums
from terrakin.runtime.limits import TUNING
from tests.exploration.studies import cline, explore


def test_it_matches_a_plain_version():
    dosages, _, sheet = cline(0, n_sites=5, size=4, n_loci=300, drift=0.8)
    dosages = dosages[np.ptp(dosages, axis=1) > 0]
    found = explore(dosages, sheet, rarefy=4)
    table, copies = found.conservation, dosages.reshape(-1, 5, 4).sum(axis=2)
    absent = hypergeom.pmf(0, 8, np.r_[copies, 8 - copies], 4)
    lost = [(1 - absent[:, k]) @ np.delete(absent, k, axis=1).prod(axis=1) for k in range(5)]
    assert table["alleles_lost"].tolist() == pytest.approx(np.array(lost) / (1 - absent.prod(axis=1)).sum())
    weights = found.d_xy.to_numpy() * ~np.eye(5, dtype=bool)
    assert table["distinctness"].tolist() == pytest.approx(
        np.average(found.fst, axis=1, weights=weights), abs=1e-5
    )
    assert table["diversity"].equals(found.populations["H_e"].rename("diversity"))
    is_common = np.r_[copies, 8 - copies].mean(axis=1) / 8 >= 0.05
    held = 1 - absent[is_common][:, table["in_core_set"]].prod(axis=1).mean()
    assert found._core_set["held"] == pytest.approx(held, abs=1e-5) and held >= 0.95


@given(st.integers(0, 10_000))
def test_the_search_finds_as_few_sites_as_trying_every_set(seed):
    rng = np.random.default_rng(seed)
    absent = rng.beta(0.5, 0.5, (9, 200)).astype(np.float32)
    chosen, held = conservation.fewest_sites(absent, np.full(200, 1 / 200, np.float32))
    assert held == pytest.approx(1 - absent[chosen].prod(axis=0).mean(), abs=1e-5) and held >= 0.95
    # The search is local, so it may pass over a smaller set that only just holds enough.
    smaller = itertools.combinations(range(9), len(chosen) - 1)
    assert max(1 - absent[list(x)].prod(axis=0).mean() for x in smaller) < 0.955


def test_a_large_sample_has_no_advantage():
    dosages, _, sheet = cline(1, n_sites=6, size=30, n_loci=4000, drift=0)
    is_kept = (sheet["population"] == "p0") | (np.arange(180) % 30 < 3)
    table = explore(dosages[:, is_kept], sheet[is_kept]).conservation
    assert table["n_alleles"].tolist() == [60, 6, 6, 6, 6, 6]
    for name in ("diversity", "distinctness", "alleles_lost"):
        errors = (table[f"{name}_high"] - table[f"{name}_low"]) / 4
        assert abs(table[name][0] - table[name][1:].mean()) < 3 * np.hypot(errors[0], errors[1:].mean() / 2)


def test_a_site_with_alleles_of_its_own_is_in_every_core_set_and_costs_most():
    dosages, _, sheet = cline(2, n_sites=8, drift=0.1)
    dosages[::3] = 2 * (sheet["population"] == "p5").to_numpy()
    found = explore(dosages, sheet)
    own = found.conservation.set_index("population").loc["p5"]
    assert own["core_support"] == 1 and own["alleles_lost_low"] < 1 / 6 < own["alleles_lost_high"] + 0.01
    assert "Losing p5 would cost most" in repr(found)


def test_a_long_genome_is_thinned_evenly_whatever_its_chunks(monkeypatch):
    dosages, _, sheet = cline(3, n_sites=6, size=3, n_loci=9000, drift=0.1)
    dosages[6000:] = 2 * (sheet["population"] == "p5").to_numpy()
    monkeypatch.setattr(sums, "_MOST_KEPT", 500)
    first = explore(dosages, sheet).conservation
    monkeypatch.setattr(TUNING, "loci_per_chunk", 333)
    assert first["core_support"][5] == 1
    assert explore(dosages, sheet).conservation["core_support"].equals(first["core_support"])


def test_one_site_has_no_table_and_lone_haploids_only_a_core_set():
    dosages, _, sheet = cline(4, n_sites=12, size=1)
    table = explore(dosages.clip(0, 1), sheet, ploidy=1).conservation
    assert table["diversity"].isna().all() and 1 < table["in_core_set"].sum() < 12
    dosages, _, sheet = cline(4, n_sites=1)
    assert explore(dosages, sheet).conservation is None

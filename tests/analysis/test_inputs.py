"""Every verb takes files, data that were read or a study, with the same keywords."""

import pandas as pd
import pytest

import terrakin as tk
from terrakin.gene_flow import cells

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.TerrakinWarning")
QUIET = {"jobs": 1, "progress": False}
VERBS = {
    "fit": lambda *x, **y: tk.fit(*x, model="gaussian", max_draws=20, **QUIET, **y).effects,
    "fit_mode": lambda *x, **y: tk.fit_mode(*x, **y).effects,
    "lineages": lambda *x, **y: tk.lineages(*x, **QUIET, **y).evidence,
    "migration": lambda *x, **y: tk.migration(*x, **QUIET, **y).smoothness,
    "scan": lambda *x, **y: tk.scan(*x, **QUIET, **y).loci[["score"]],
    "analyse": lambda *x, **y: tk.analyse(*x, max_draws=20, **QUIET, **y).compare.effects,
    "explore": lambda *x, **y: tk.explore(*x[:2], **QUIET, **y).fst,
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return tk.simulate(tmp_path_factory.mktemp("made"), populations=13, individuals=5, loci=150, seed=1)


@pytest.mark.parametrize("name", VERBS)
def test_files_counts_and_a_study_give_one_answer(name, made, monkeypatch):
    monkeypatch.setattr(cells, "_CELLS", 200)
    sheet, verb = pd.read_csv(made.samples).rename(columns={"population": "stand"}), VERBS[name]
    of_reading = {"filters": tk.Filters(min_minor_count=12), "exclude": "site03"}
    samples = tk.read_samples(sheet, population_column="stand")
    counts = tk.read_counts(made.genotypes, samples, **of_reading)
    expected = verb(made.genotypes, sheet, made.terms, population_column="stand", **of_reading)
    for inputs in ((counts, samples, made.terms), (tk.prepare(counts, samples, made.terms),)):
        pd.testing.assert_frame_equal(verb(*inputs), expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("name", VERBS)
def test_a_keyword_that_could_not_take_effect_is_refused(name, made):
    with pytest.raises(TypeError, match=f"{name}.*colour"):
        VERBS[name](made.genotypes, made.samples, colour="red")
    study = tk.prepare(tk.read_counts(made.genotypes, made.samples), made.samples)
    with pytest.raises(tk.InputError, match="takes no pool_km"):
        VERBS[name](study, pool_km=5)

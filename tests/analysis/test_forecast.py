from dataclasses import replace

import numpy as np
import pytest

import terrakin as tk
from terrakin.analysis.forecast import forecast
from terrakin.assembly import Model
from terrakin.model.settings import Settings, likelihood_class


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return tk.simulate(tmp_path_factory.mktemp("forecast"), populations=30, loci=2000, seed=1)


def seconds(study, model="beta-binomial", cores=2, **more):
    return forecast(study, Model.of(study, Settings(model=model)), 4, cores, **more).seconds


def test_it_counts_reading_cores_and_the_solves_of_a_learned_surface(made):
    counts = tk.read_counts(made.genotypes, made.samples)
    plain = tk.prepare(counts, made.samples)
    learned = tk.prepare(counts, made.samples, learn_resistance={"height": made.terms[0].path})
    assert seconds(plain, reading=7) == pytest.approx(seconds(plain) + 7)
    assert seconds(plain, "gaussian") < seconds(plain) < seconds(plain, cores=1)
    assert seconds(learned, "gaussian") > seconds(plain, "gaussian") + 2


def test_a_pilot_finds_the_data_that_will_mix_slowly(made):
    study = tk.prepare(tk.read_counts(made.genotypes, made.samples), made.samples)
    east = (study.sites["longitude"] > study.sites["longitude"].median()).to_numpy()
    rng, sizes = np.random.default_rng(0), study.counts.sample_sizes
    # Two clades, within which most loci are fixed.
    frequencies = rng.beta(0.05, 0.05, (2, sizes.shape[1]))[east.astype(int)]
    clades = replace(study, counts=replace(study.counts, allele_counts=rng.binomial(sizes, frequencies)))
    usual, slow = (Model.of(each, Settings()).likelihood.slowness() for each in (study, clades))
    assert usual == 1 and slow >= 3


def test_the_count_models_refuse_thousands_of_populations_and_name_the_one_that_takes_them():
    counts = tk.AlleleCounts(range(2001), range(2), np.ones((2001, 2), int), np.full((2001, 2), 2))
    with pytest.raises(tk.InputError, match=r"2,001 populations are more than the 2,000 .*model='gaussian'"):
        likelihood_class("binomial").keep(counts)

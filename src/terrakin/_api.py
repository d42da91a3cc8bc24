"""The public names, which `terrakin` hands out on first use."""

from terrakin.analysis.fitting import compare, fit, resume
from terrakin.errors import InputError, OutputError, TerrakinError, TerrakinWarning
from terrakin.example import example_folder
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.read import read_counts
from terrakin.landscape.distance import Distance
from terrakin.landscape.measure import Landscape, measure_landscape
from terrakin.landscape.terms.base import Term
from terrakin.landscape.terms.constructors import (
    around_term,
    barrier_term,
    category_term,
    column_term,
    least_cost_term,
    matrix_term,
    raster_term,
    regions_term,
    resistance_term,
)
from terrakin.model.priors import Exponential, Gamma, LogNormal, Priors, Uniform
from terrakin.result import Result, load
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from terrakin.simulation.coalescent import simulate_coalescent
from terrakin.simulation.files import Simulation
from terrakin.simulation.under_model import simulate
from terrakin.study import Study, prepare

__all__ = [
    "AlleleCounts",
    "Distance",
    "Exponential",
    "Filters",
    "Gamma",
    "InputError",
    "Landscape",
    "LogNormal",
    "OutputError",
    "Priors",
    "Result",
    "Samples",
    "Simulation",
    "Study",
    "Term",
    "TerrakinError",
    "TerrakinWarning",
    "Uniform",
    "around_term",
    "barrier_term",
    "category_term",
    "column_term",
    "compare",
    "example_folder",
    "fit",
    "least_cost_term",
    "load",
    "matrix_term",
    "measure_landscape",
    "prepare",
    "raster_term",
    "read_counts",
    "read_samples",
    "regions_term",
    "resistance_term",
    "resume",
    "simulate",
    "simulate_coalescent",
]

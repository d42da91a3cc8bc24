"""The public names, which `terrakin` hands out on first use."""

from terrakin.analysis.fitting import compare, fit, resume
from terrakin.errors import InputError, OutputError, TerrakinError, TerrakinWarning
from terrakin.example import example_folder
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.read import read_counts, read_embedded_samples, read_summary
from terrakin.genotypes.summaries.summary import GenotypeSummary
from terrakin.landscape.distance import Distance
from terrakin.landscape.measure import Landscape, measure_landscape
from terrakin.landscape.terms.around import AroundTerm
from terrakin.landscape.terms.barrier import BarrierTerm
from terrakin.landscape.terms.base import Term
from terrakin.landscape.terms.category import CategoryTerm
from terrakin.landscape.terms.column import ColumnTerm
from terrakin.landscape.terms.least_cost import LeastCostTerm
from terrakin.landscape.terms.matrix import MatrixTerm
from terrakin.landscape.terms.raster import RasterTerm
from terrakin.landscape.terms.regions import RegionsTerm
from terrakin.landscape.terms.resistance import ResistanceTerm
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.model.priors import Exponential, Gamma, LogNormal, Priors, Uniform
from terrakin.result import Result, load
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from terrakin.simulation.coalescent import simulate_coalescent
from terrakin.simulation.files import Simulation
from terrakin.simulation.under_model import simulate
from terrakin.study import Study, prepare

around_term = AroundTerm
barrier_term = BarrierTerm
category_term = CategoryTerm
column_term = ColumnTerm
least_cost_term = LeastCostTerm
matrix_term = MatrixTerm
raster_term = RasterTerm
regions_term = RegionsTerm
resistance_layer = ResistanceLayer
resistance_term = ResistanceTerm

__all__ = [
    "AlleleCounts",
    "Distance",
    "Exponential",
    "Filters",
    "Gamma",
    "GenotypeSummary",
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
    "read_embedded_samples",
    "read_samples",
    "read_summary",
    "regions_term",
    "resistance_layer",
    "resistance_term",
    "resume",
    "simulate",
    "simulate_coalescent",
]

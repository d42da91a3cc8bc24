"""The public names, which `terrakin` hands out on first use."""

from terrakin.analysis.exploring import Exploration, explore
from terrakin.analysis.fitting import compare, fit, resume
from terrakin.analysis.genomic_offset import Offset, offset
from terrakin.analysis.lineage_search import Lineages, lineages
from terrakin.analysis.loading import load
from terrakin.analysis.locating import Origins, locate
from terrakin.analysis.locus_scan import LocusScan, scan
from terrakin.analysis.migration_map import Migration, migration
from terrakin.analysis.quick import Mode, fit_mode, pairwise_fst
from terrakin.analysis.result import Result
from terrakin.analysis.whole_study import Analysis, analyse
from terrakin.errors import InputError, OutputError, TerrakinError, TerrakinWarning
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.read import read_counts, read_embedded_samples, read_summary
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.landscape.distance import Distance
from terrakin.landscape.measure import Landscape, measure_landscape
from terrakin.landscape.terms.around import AroundTerm
from terrakin.landscape.terms.barrier import BarrierTerm
from terrakin.landscape.terms.base import Term
from terrakin.landscape.terms.column import CategoryTerm, ColumnTerm
from terrakin.landscape.terms.combined import CombinedTerm
from terrakin.landscape.terms.cost_raster import LeastCostTerm, ResistanceTerm
from terrakin.landscape.terms.habitat import HabitatLayer
from terrakin.landscape.terms.matrix import MatrixTerm, SimilarityTerm
from terrakin.landscape.terms.raster import RasterTerm
from terrakin.landscape.terms.regions import RegionsTerm
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.model.priors import Exponential, Gamma, LogNormal, Priors, Uniform
from terrakin.runtime.docstrings import share_parameters
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from terrakin.simulation.coalescent import simulate_coalescent
from terrakin.simulation.example import example_folder
from terrakin.simulation.files import Simulation
from terrakin.simulation.under_model import simulate
from terrakin.study import Study, prepare

around_term = AroundTerm
barrier_term = BarrierTerm
category_term = CategoryTerm
column_term = ColumnTerm
combined_term = CombinedTerm
habitat_layer = HabitatLayer
least_cost_term = LeastCostTerm
matrix_term = MatrixTerm
raster_term = RasterTerm
regions_term = RegionsTerm
resistance_layer = ResistanceLayer
resistance_term = ResistanceTerm
similarity_term = SimilarityTerm

share_parameters(read_counts, read_summary, read_embedded_samples, explore, scan)
share_parameters(prepare, explore, fit, measure_landscape, simulate)
share_parameters(fit, compare, resume, fit_mode, read_summary, simulate, explore, lineages)
share_parameters(lineages, migration)
share_parameters(fit, scan)
share_parameters(scan, analyse, offset, locate)
share_parameters(offset, analyse)
share_parameters(fit, analyse, offset, locate)
share_parameters(BarrierTerm, migration)
share_parameters(RasterTerm, LeastCostTerm, ResistanceLayer, CombinedTerm)
share_parameters(LeastCostTerm, ResistanceTerm)
share_parameters(BarrierTerm, AroundTerm, RegionsTerm, ResistanceLayer, HabitatLayer)

__all__ = [
    "AlleleCounts",
    "Analysis",
    "Distance",
    "Exploration",
    "Exponential",
    "Filters",
    "Gamma",
    "GenotypeSummary",
    "InputError",
    "Landscape",
    "Lineages",
    "LocusScan",
    "LogNormal",
    "Migration",
    "Mode",
    "Offset",
    "Origins",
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
    "analyse",
    "around_term",
    "barrier_term",
    "category_term",
    "column_term",
    "combined_term",
    "compare",
    "example_folder",
    "explore",
    "fit",
    "fit_mode",
    "habitat_layer",
    "least_cost_term",
    "lineages",
    "load",
    "locate",
    "matrix_term",
    "measure_landscape",
    "migration",
    "offset",
    "pairwise_fst",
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
    "scan",
    "similarity_term",
    "simulate",
    "simulate_coalescent",
]

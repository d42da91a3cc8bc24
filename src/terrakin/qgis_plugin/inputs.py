"""The dialog's inputs, and the options that they become."""

from __future__ import annotations

from functools import reduce
from itertools import cycle
from typing import Any

from qgis import core

from . import command, layers

MODELS = {
    "beta-binomial": "Beta-binomial: exact, with F_k",
    "gaussian": "Gaussian: seconds, on all loci",
    "binomial": "Binomial: exact, without F_k",
}
_TRAVEL = {"": "In straight lines", "sea": "By sea", "land": "Over land"}
# Parameter: its flag, what the dialog calls it, and the type of layer.
_TERMS = {
    "RASTERS": ("--raster", "Rasters, such as elevation", "Raster"),
    "BARRIERS": ("--barrier", "Barriers (lines or polygons, or dams on a river)", "VectorAnyGeometry"),
    "REGIONS": ("--regions", "Regions (polygons)", "VectorPolygon"),
    "LEARN_RESISTANCE": ("--learn-resistance", "Layers whose resistance is learned", "MapLayer"),
    "RESISTANCE": ("--resistance", "Rasters of known resistance", "Raster"),
}
# Parameter: its flag, what the dialog calls it, whether it takes several, and whether it is advanced.
_FIELDS = {
    "SAMPLE_FIELD": ("--sample-column", "Field of sample IDs", False, False),
    "POPULATION_FIELD": ("--population-column", "Field of populations", False, False),
    "X_FIELD": ("--x-column", "Field of longitude or x, in a table", False, True),
    "Y_FIELD": ("--y-column", "Field of latitude or y, in a table", False, True),
    "COLUMNS": ("--column", "Fields of amounts, as terms", True, True),
    "CATEGORIES": ("--category", "Fields of classes, as terms", True, True),
}


def _constant(current: str, earlier: str) -> Any:
    """QGIS 3.36 moved many constants, and QGIS 4 needs the new names."""
    try:
        return reduce(getattr, current.split("."), core)
    except AttributeError:
        return reduce(getattr, earlier.split("."), core)


def _layer_type(name: str) -> Any:
    return _constant(f"Qgis.ProcessingSourceType.{name}", f"QgsProcessing.Type{name}")


def advanced(parameter: Any) -> Any:
    """Fold a parameter away under Advanced Parameters."""
    flag = _constant("Qgis.ProcessingParameterFlag.Advanced", "QgsProcessingParameterDefinition.FlagAdvanced")
    parameter.setFlags(parameter.flags() | flag)
    return parameter


def folder_parameter(name: str, title: str) -> Any:
    """An existing folder."""
    kind = _constant("Qgis.ProcessingFileParameterBehavior.Folder", "QgsProcessingParameterFile.Folder")
    return core.QgsProcessingParameterFile(name, title, kind)


OF_TERMS = (*_TERMS, "COLUMNS", "CATEGORIES", "ONLY_SELECTED", "EXTEND_BARRIERS", "COMBINE")


def outline_parameter() -> Any:
    """The habitat of a migration map."""
    return core.QgsProcessingParameterVectorLayer(
        "OUTLINE", "Outline of the habitat", [_layer_type("VectorPolygon")], optional=True
    )


def future_parameters() -> list[Any]:
    """The futures of the rasters, and places to find seed for."""
    title = "Future rasters, in the order of the present ones"
    return [
        core.QgsProcessingParameterMultipleLayers("FUTURES", title, _layer_type("Raster"), optional=True),
        core.QgsProcessingParameterVectorLayer("PLANTING", "Places to find seed for", optional=True),
    ]


def _future_words(algorithm: Any, values: dict[str, Any], context: Any, names: list[str]) -> list[str]:
    """Further rounds of future rasters are further scenarios."""
    futures, words = algorithm.parameterAsLayerList(values, "FUTURES", context), []
    if futures and (not names or len(futures) % len(names)):
        raise core.QgsProcessingException(
            f"There are {len(names)} rasters and {len(futures)} future ones. Give one future for each raster."
        )
    for name, layer in zip(cycle(names), futures):
        words += layers.term_words("--future", name, layer, context, only_selected=False)[:2]
    if places := algorithm.parameterAsVectorLayer(values, "PLANTING", context):
        words += ["--planting", layers.vector_file(places, context, places.getFeatures())[0]]
    return words


def study_parameters() -> list[Any]:
    """What the algorithms share. Some leave a few of them out."""
    found = [
        core.QgsProcessingParameterFile("GENOTYPES", "Genotypes (VCF, PLINK, STRUCTURE and others)"),
        core.QgsProcessingParameterFeatureSource(
            "SAMPLES", "Samples (points or a table)", [_layer_type("Vector")]
        ),
    ]
    for name, (_, title, several, is_advanced) in _FIELDS.items():
        field = core.QgsProcessingParameterField(
            name, title, None, "SAMPLES", allowMultiple=several, optional=True
        )
        found.append(advanced(field) if is_advanced else field)
    for name, (_, title, kind) in _TERMS.items():
        found.append(core.QgsProcessingParameterMultipleLayers(name, title, _layer_type(kind), optional=True))
    return [
        *found,
        core.QgsProcessingParameterEnum(
            "TRAVEL", "The organisms travel", list(_TRAVEL.values()), defaultValue=0
        ),
        core.QgsProcessingParameterVectorLayer(
            "HABITAT", "Or only along these rivers, or within these polygons", optional=True
        ),
        core.QgsProcessingParameterBoolean(
            "ONLY_SELECTED", "In layers with a selection, use only that", False
        ),
        core.QgsProcessingParameterBoolean("COMBINE", "Combine the rasters into one term", False),
        core.QgsProcessingParameterBoolean("EXTEND_BARRIERS", "Extend barriers out of the study area", False),
        core.QgsProcessingParameterEnum("MODEL", "Model", list(MODELS.values()), defaultValue=0),
        advanced(
            core.QgsProcessingParameterCrs("CRS", "Coordinate system of a table's x and y", optional=True)
        ),
        advanced(
            core.QgsProcessingParameterFile("SIZES", "Sample sizes, for a table of counts", optional=True)
        ),
        advanced(core.QgsProcessingParameterNumber("SEED", "Seed", defaultValue=0, minValue=0)),
    ]


def _sample_words(algorithm: Any, values: dict[str, Any], context: Any) -> list[str]:
    given, subset = values["SAMPLES"], None
    if isinstance(given, core.QgsProcessingFeatureSourceDefinition):
        if given.selectedFeaturesOnly or given.featureLimit != -1 or getattr(given, "filterExpression", ""):
            source = algorithm.parameterAsSource(values, "SAMPLES", context)
            subset = list(source.getFeatures())
        given = given.source
    layer = algorithm.parameterAsVectorLayer({"SAMPLES": given}, "SAMPLES", context)
    if layer is None:
        raise core.QgsProcessingException(algorithm.invalidSourceError(values, "SAMPLES"))
    path, inner = layers.vector_file(layer, context, subset)
    words = [path, *(["--worksheet", inner] if inner and not path.lower().endswith((".csv", ".tsv")) else [])]
    read_fields = getattr(algorithm, "parameterAsStrings", None) or algorithm.parameterAsFields
    for name, (flag, *_) in _FIELDS.items():
        for field in filter(
            None, read_fields(values, name, context) if algorithm.parameterDefinition(name) else ()
        ):
            words += [flag, field]
    if values.get("CRS") and (crs := algorithm.parameterAsCrs(values, "CRS", context)).isValid():
        words += ["--crs", layers.crs_text(crs)]
    return words


def study_words(algorithm: Any, values: dict[str, Any], context: Any) -> list[str]:
    """The arguments and options for the inputs. Each term is named after its layer."""
    words = [
        algorithm.parameterAsFile(values, "GENOTYPES", context),
        *_sample_words(algorithm, values, context),
    ]
    has = {parameter.name() for parameter in algorithm.parameterDefinitions()}
    only_selected, taken = algorithm.parameterAsBoolean(values, "ONLY_SELECTED", context), {"geographic"}
    rasters = []
    for parameter, (flag, _, _) in _TERMS.items():
        for layer in algorithm.parameterAsLayerList(values, parameter, context) if parameter in has else ():
            name = stem = " ".join(layer.name().replace("=", " ").replace(",", " ").split()) or "layer"
            while name.casefold() in taken:
                name = f"{stem} {len(taken)}" if name == stem else f"{name}+"
            taken.add(name.casefold())
            rasters += [name] * (flag == "--raster")
            words += layers.term_words(flag, name, layer, context, only_selected=only_selected)
            if flag == "--barrier" and algorithm.parameterAsBoolean(values, "EXTEND_BARRIERS", context):
                words += ["--extend-barrier", name]
    if "FUTURES" in has:
        words += _future_words(algorithm, values, context, rasters)
    if len(rasters) > 1 and algorithm.parameterAsBoolean(values, "COMBINE", context):
        words += ["--combine", f"all rasters={','.join(rasters)}"]
    if sizes := algorithm.parameterAsFile(values, "SIZES", context):
        words += ["--sizes", sizes]
    for name in ("outline", "habitat"):
        if name.upper() in has and (layer := algorithm.parameterAsVectorLayer(values, name.upper(), context)):
            flag, given, *rest = layers.term_words(
                f"--{name}", name, layer, context, only_selected=only_selected
            )
            words += [flag, given.removeprefix(f"{name}="), *rest]
    if travel := list(_TRAVEL)[algorithm.parameterAsEnum(values, "TRAVEL", context)]:
        if "--habitat" in words:
            raise core.QgsProcessingException(f"Choose either travel by {travel} or a layer of habitat.")
        words += ["--habitat", travel]
    if "MODEL" in has:
        words += ["--model", list(MODELS)[algorithm.parameterAsEnum(values, "MODEL", context)]]
    return words + (
        ["--seed", str(algorithm.parameterAsInt(values, "SEED", context))] if "SEED" in has else []
    )


def command_parameters() -> list[Any]:
    """Further options, and the command itself, which is asked for openly until it is known."""
    program = core.QgsProcessingParameterFile("COMMAND", "The terrakin command", optional=True)
    program.setHelp(command.HOW_TO_INSTALL)
    options = core.QgsProcessingParameterString(
        "OPTIONS", "Further options, as on the command line", optional=True
    )
    return [advanced(options), advanced(program) if command.find() else program]

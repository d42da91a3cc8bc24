"""Install the plugin in a fresh profile of QGIS, play one scene without a screen, and print it as JSON.

    python3 in_qgis.py PLUGIN.zip EXAMPLE_FOLDER OUT_FOLDER SCENE

Run it with the Python that QGIS is installed for.
"""

import json
import os
import sys
import zipfile
from pathlib import Path

import qgis.utils
from qgis import core
from qgis.PyQt.QtCore import QEventLoop, QTimer


class Log(core.QgsProcessingFeedback):
    def __init__(self, cancel_at=101):
        super().__init__()
        self.lines, self.fractions = [], []
        self.progressChanged.connect(self.fractions.append)
        self.progressChanged.connect(lambda percent: percent > cancel_at and self.cancel())

    def pushInfo(self, text):
        self.lines.append(text)

    pushCommandInfo = pushInfo

    def pushWarning(self, text):
        self.lines.append(f"WARNING {text}")

    def reportError(self, text, fatalError=False):
        self.lines.append(f"ERROR {text}")


def run(name, log=None, **values):
    algorithm = core.QgsApplication.processingRegistry().createAlgorithmById(f"terrakin:{name}")
    context, log = core.QgsProcessingContext(), log or Log()
    context.setProject(project)
    outputs, ok = algorithm.run(inputs | values, context, log)
    return {"ok": ok, "outputs": outputs, "log": "\n".join(log.lines), "fractions": log.fractions}


def tree(group):
    return [
        {"name": node.name(), "valid": node.layer().isValid(), "visible": node.isVisible()}
        | {"renderer": node.layer().renderer().type(), "crs": node.layer().crs().authid()}
        for node in group.findLayers()
    ]


def add(layer):
    assert layer.isValid()
    return project.addMapLayer(layer)


def scratch_barrier():
    """The example's line, unsaved, beside a second line that is not selected."""
    saved = core.QgsVectorLayer(str(example / "barrier.shp"))
    layer = add(core.QgsVectorLayer("LineString?crs=EPSG:4326&field=fid:integer", "barrier", "memory"))
    layer.startEditing()
    for shape in (
        next(saved.getFeatures()).geometry(),
        core.QgsGeometry.fromWkt("LINESTRING(-9 40, 2 40.2)"),
    ):
        feature = core.QgsFeature(layer.fields())
        feature.setGeometry(shape)
        feature["fid"] = 1
        layer.addFeature(feature)
    layer.selectByExpression("$length > 0 AND x_min($geometry) > -8")
    return layer


def points():
    source = f"{(example / 'samples.csv').as_uri()}?xField=longitude&yField=latitude&crs=EPSG:4326"
    return add(core.QgsVectorLayer(source, "samples", "delimitedtext"))


def analysis():
    terms = {"RASTERS": [add(core.QgsRasterLayer(str(example / "elevation.tif"), "elevation"))]}
    terms |= {"BARRIERS": [scratch_barrier()], "ONLY_SELECTED": True, "OVERWRITE": True}
    found = {"run": run("run", **terms), "compare": run("compare", SAMPLES=points(), **terms)}
    groups = project.layerTreeRoot().findGroups()
    found |= {"groups": [group.name() for group in groups], "layers": tree(groups[0])}
    project.read(str(out / "results.qgs"))
    return found | {"project": tree(project.layerTreeRoot()), "crs": project.crs().toProj()}


def surface():
    folder = example / "resistance"
    files = {"GENOTYPES": str(folder / "genotypes.vcf"), "SAMPLES": str(folder / "samples.csv")}
    found = run("run", LEARN_RESISTANCE=[str(folder / "layer1.tif")], OPTIONS="--max-draws 20", **files)
    found["layers"] = tree(project.layerTreeRoot())
    project.read(str(out / "results.qgs"))
    return found | {"project": tree(project.layerTreeRoot())}


def others():
    terms = {"RASTERS": [str(example / "elevation.tif")], "BARRIERS": [str(example / "barrier.shp")]}
    found = {}
    for name in ("explore", "lineages", "migration", "scan", "analyse"):
        project.clear()
        found[name] = run(name, OUTPUT=str(out / name), **terms)
        found[name]["layers"] = [x["name"] for x in tree(project.layerTreeRoot()) if x["valid"]]
    project.read(str(out / "analyse" / "results.qgs"))
    layout = project.layoutManager().layoutByName("Map")
    exporter = core.QgsLayoutExporter(layout)
    exporter.exportToPdf(str(out.parent / "printed.pdf"), exporter.PdfExportSettings())
    bar = layout.itemById("scale bar")
    return found | {
        "items": sorted(x.id() for x in layout.items() if isinstance(x, core.QgsLayoutItem) and x.id()),
        "bar_km": bar.unitsPerSegment() * bar.numberOfSegments(),
    }


def subsets():
    layer = points()
    layer.selectByExpression("population < 'site11'")
    found = {"selected": run("check", SAMPLES=core.QgsProcessingFeatureSourceDefinition(layer.id(), True))}
    layer.setSubsetString("population > 'site04'")
    return found | {
        "filtered": run("check", SAMPLES=layer, SAMPLE_FIELD="sample", POPULATION_FIELD="population")
    }


def as_shown():
    """A raster's second band, and a shapefile whose encoding only QGIS has been told."""
    from osgeo import gdal

    bands = gdal.Translate(str(out.parent / "bands.tif"), str(example / "elevation.tif"), bandList=[1, 1])
    bands.GetRasterBand(2).SetUnitType("fathom")
    del bands
    raster = add(core.QgsRasterLayer(str(out.parent / "bands.tif"), "depth"))
    raster.setRenderer(core.QgsSingleBandGrayRenderer(raster.dataProvider(), 2))
    shapefile = out.parent / "river.shp"
    gdal.VectorTranslate(
        str(shapefile), str(example / "barrier.shp"), SQLStatement="SELECT 'QQQQ' AS name FROM barrier"
    )
    table = bytearray(shapefile.with_suffix(".dbf").read_bytes().replace(b"QQQQ", "Łyna".encode("cp1250")))
    table[29] = 0  # it names no code page
    shapefile.with_suffix(".dbf").write_bytes(table)
    river = add(core.QgsVectorLayer(str(shapefile), "river"))
    river.setProviderEncoding("windows-1250")
    return {
        "shown": run("check", RASTERS=[raster], BARRIERS=[river], OPTIONS="--select river=name=Łyna"),
        "chosen": run("check", RASTERS=[raster], OPTIONS="--band depth=1"),
    }


def cancel():
    stopped = run("run", Log(cancel_at=19), MODEL=0, OPTIONS="--min-draws 5000 --jobs 2")
    left = [p.name for p in Path("/proc").glob("[0-9]*") if is_worker(p)]
    return {
        "stopped": stopped,
        "left": left,
        "resumed": run("resume", FOLDER=str(out), OPTIONS="--max-draws 20"),
    }


def preview():
    """As QGIS runs it: in a thread of its own, while the main one serves the project."""
    algorithm = core.QgsApplication.processingRegistry().createAlgorithmById("terrakin:run")
    context, log, loop, found = core.QgsProcessingContext(), Log(), QEventLoop(), {}
    context.setProject(project)
    task = core.QgsProcessingAlgRunnerTask(
        algorithm, inputs | {"MODEL": 0, "OPTIONS": "--min-draws 20000"}, context, log
    )

    def look():
        if groups := project.layerTreeRoot().findGroups():
            found.update(group=groups[0].name(), layers=tree(groups[0]))
            log.cancel()

    (timer := QTimer()).timeout.connect(look)
    timer.start(100)
    task.executed.connect(loop.quit)
    core.QgsApplication.taskManager().addTask(task)
    loop.exec()
    return found | {"log": "\n".join(log.lines)}


def is_worker(process):
    """A process that a run of this scene started, and that is neither finished nor a resource tracker."""
    try:
        return (
            b"LokyProcess" in (process / "cmdline").read_bytes()
            and bytes(out) in (process / "environ").read_bytes()
        )
    except OSError:
        return False


def faults():
    found = {name: run(name, GENOTYPES=str(example / "elevation.tif")) for name in ("check", "run")}
    found["option"] = run("run", OPTIONS="--no-such-option")
    program, os.environ["PATH"] = os.environ["TERRAKIN"], "/nowhere"
    found["missing"] = run("check")
    (old := out.parent / "old").write_text("#!/bin/sh\necho terrakin 0.1.0\n")
    old.chmod(0o755)
    found["old"] = run("check", COMMAND=str(old))
    return found | {"chosen": run("check", COMMAND=program), "remembered": run("check")}


if __name__ == "__main__":
    plugin, example, out = map(Path, sys.argv[1:4])
    os.environ |= {"QT_QPA_PLATFORM": "offscreen", "SCENE_OF": str(out)}
    application = core.QgsApplication([], False, str(out.parent / "profile"))
    application.initQgis()
    plugins = Path(application.qgisSettingsDirPath()) / "python" / "plugins"
    zipfile.ZipFile(plugin).extractall(plugins)
    sys.path.append(str(plugins))
    qgis.utils.plugin_paths = [str(plugins)]
    qgis.utils.updateAvailablePlugins()
    assert qgis.utils.loadPlugin("terrakin_qgis") and qgis.utils.startProcessingPlugin("terrakin_qgis")
    # As QGIS for Windows and macOS sets them. Any of these would break terrakin.
    os.environ |= dict.fromkeys(("PYTHONHOME", "PROJ_DATA", "GDAL_DATA"), "/nowhere")
    project = core.QgsProject.instance()
    inputs = {"GENOTYPES": str(example / "genotypes.vcf"), "SAMPLES": str(example / "samples.csv")}
    inputs |= {"MODEL": 1, "OUTPUT": str(out)}
    print(json.dumps(globals()[sys.argv[4]]()), flush=True)
    os._exit(0)

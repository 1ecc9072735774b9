"""Runs in QGIS's own Python: does with the plug-in what a user would, and writes what it saw to seen.json."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from qgis import core

application = core.QgsApplication([], False)
application.initQgis()
sys.path += [f"{core.QgsApplication.pkgDataPath()}/python/plugins", sys.argv[1]]

import gpuseg_qgis  # noqa: E402
import processing  # noqa: E402
from processing.core.ProcessingConfig import ProcessingConfig  # noqa: E402
from processing.gui.Postprocessing import handleAlgorithmResults  # noqa: E402

processing.core.Processing.Processing.initialize()
plugin, project, seen = gpuseg_qgis.classFactory(None), core.QgsProject.instance(), {}
plugin.initGui()


class Feedback(core.QgsProcessingFeedback):
    def __init__(self, cancel_at=None):
        super().__init__()
        self.shares, self.stages, self.warnings, self.cancel_at = [], [], [], cancel_at
        self.progressChanged.connect(self.shares.append)

    def setProgressText(self, text):
        self.stages.append(text)
        if text == self.cancel_at:
            self.cancel()

    def pushWarning(self, text):
        self.warnings.append(text)


def described(layer):
    renderer = layer.renderer()
    if isinstance(layer, core.QgsRasterLayer):
        return {"renderer": renderer.type(), "classes": [[c.value, c.label] for c in renderer.classes()]}
    found = {"renderer": renderer.type(), "features": layer.featureCount(), "crs": layer.crs().authid()}
    if renderer.type() == "categorizedSymbol":
        return {**found, "classes": {c.label(): c.symbol().color().name() for c in renderer.categories()}}
    return {**found, "opacity": renderer.symbol().color().alpha()}


def run(name, algorithm, cancel_at=None, **values):
    feedback, before = Feedback(cancel_at), set(project.mapLayers())
    for key in values.keys() & {"OUTPUT", "OUTPUT_RASTER"}:
        values[key] = core.QgsProcessingOutputLayerDefinition(str(Path(values[key]).absolute()), project)
    try:
        results = processing.run(f"gpuseg:{algorithm}", values, handleAlgorithmResults, feedback)
    except core.QgsProcessingException as error:
        results = {"error": str(error)}
    layers = [described(layer) for key, layer in project.mapLayers().items() if key not in before]
    seen[name] = {**results, **vars(feedback), "layers": sorted(layers, key=lambda layer: -layer.get("features", 0))}


def scratch(path, selected=None):
    """As a temporary layer in degrees."""
    layer = core.QgsVectorLayer(path).materialize(
        core.QgsFeatureRequest().setDestinationCrs(
            core.QgsCoordinateReferenceSystem("EPSG:4326"), project.transformContext()
        )
    )
    project.addMapLayer(layer)
    if selected:
        layer.selectByExpression(selected)
    return core.QgsProcessingFeatureSourceDefinition(layer.id(), bool(selected))


def use(command):
    ProcessingConfig.setSettingValue("GPUSEG_COMMAND", command)


image = project.addMapLayer(core.QgsRasterLayer(os.path.abspath(sys.argv[2]), "image"))
poison = {
    "PYTHONHOME": "/absent",
    "PYTHONPATH": os.path.abspath("poison"),
    "PROJ_LIB": "/absent",
    "PROJ_DATA": "/absent",
}
os.environ.update(poison)
guides = {
    "EXAMPLES": scratch("truth.gpkg", "number % 3 = 0"),
    "BOUNDARIES": scratch("line.gpkg"),
    "MASK": scratch("mask.gpkg"),
}
run("guided", "segment", INPUT=image, OUTPUT="guided.gpkg", OUTPUT_RASTER="guided.tif", **guides)
run("levels", "segment", INPUT=image, OUTPUT="levels.gpkg", METHOD="multiresolution", N_SEGMENTS="40,9", SHAPE=0.4,
    BOUNDS="500020,500220,5399800,5399960 [EPSG:32631]")  # fmt: skip
run(
    "attributes",
    "attributes",
    OBJECTS=scratch("truth.gpkg", "number <= 4"),
    INPUT=image,
    STATS="median",
    OUTPUT="a.gpkg",
)
run("classify", "classify", INPUT=image, SAMPLES=scratch("truth.gpkg"), CLASS_COLUMN="kind", TREES=9, OUTPUT="map.gpkg",
    OBJECTS_RASTER="guided.tif", OUTPUT_RASTER="map.tif", SAVE_MODEL="model.npz", REPORT="accuracy.html")  # fmt: skip
run("extract", "extract", INPUT=image, EXAMPLES=scratch("truth.gpkg"), OUTLINE="square", OUTPUT="finds.gpkg",
    SAVE_MODEL="finder.npz", REPORT="finds.html")  # fmt: skip
run("warped", "attributes", OBJECTS="truth.gpkg", INPUT=image, COVERAGE="exact", TO_CRS="EPSG:32632", PREFIX="x_",
    MASK_RASTER=image, MASK_BAND="2", MASK_BITS="15", VALUE_SCALE="0.5", OUTPUT="warped.gpkg")  # fmt: skip
run("evaluate", "evaluate", OBJECTS="guided.gpkg", IMAGE=image, REFERENCE=scratch("truth.gpkg"), REPORT="report.html")
run("mistake", "segment", INPUT=image, OUTPUT="mistake.gpkg", BANDS="9")
run("no selection", "segment", INPUT=image, OUTPUT="mistake.gpkg", MASK=scratch("truth.gpkg", "number < 0"))
signal.signal(signal.SIGINT, signal.SIG_IGN)  # as after `qgis &` in a script
run("cancelled", "segment", "Tiles", INPUT=image, OUTPUT="cancelled.gpkg", TILE_SIZE=16, WORK_DIR="tiles")
time.sleep(0.2)
seen["children"] = "".join(path.read_text() for path in Path("/proc/self/task").glob("*/children"))
Path("moved").touch()
use("moved")
Path("moved").unlink()
run("absent", "segment", INPUT=image, OUTPUT="mistake.gpkg")
use(os.path.abspath("other"))
run("other", "segment", INPUT=image, OUTPUT="mistake.gpkg")

# Windows's way to stop a command, with a stand-in for its taskkill.
Path("System32").mkdir()
Path("System32/taskkill.exe").write_text('#!/bin/sh\necho "$@" > taskkill.txt; kill -9 $4')
Path("System32/taskkill.exe").chmod(0o755)
os.environ["SYSTEMROOT"], gpuseg_qgis.process._IS_WINDOWS = os.getcwd(), True
launcher = subprocess.Popen(["sleep", "60"])
gpuseg_qgis.process._stop(launcher)
seen["launcher"], seen["taskkill"] = launcher.pid, Path("taskkill.txt").read_text().split()
seen["raster formats"] = plugin._provider.supportedOutputRasterLayerFormatAndExtensions()
plugin.unload()
seen["unloaded"] = core.QgsApplication.processingRegistry().providerById("gpuseg") is None
seen["modules"] = [name for name in sys.modules if name.split(".")[0] in ("gpuseg", "numba")]
Path("seen.json").write_text(json.dumps(seen))
os._exit(0)  # QGIS's own teardown may crash

"""The Processing provider, with an algorithm for each command in definitions.json."""

from __future__ import annotations

import html
import json
import shlex
import tempfile
from pathlib import Path

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis import core
from qgis.PyQt.QtGui import QIcon

from . import process
from .names import Json
from .parameters import Arguments, parameters_for
from .styles import load_styled

_HERE = Path(__file__).parent
_SETTING = "GPUSEG_COMMAND"
_REPORT = "REPORT"


def _figures(found: dict[str, Json], path: str = "") -> dict[str, Json]:
    """Flatten nested results into one table."""
    rows: dict[str, Json] = {}
    for name, value in found.items():
        if isinstance(value, dict):
            rows.update(_figures(value, f"{path}{name} / "))
        else:
            rows[path + name] = value
    return rows


def _shown(value: object) -> str:
    """Return a value for people: a float to four digits, and a dash for None."""
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


class Algorithm(core.QgsProcessingAlgorithm):
    """One command, as an algorithm of the Processing Toolbox. QGIS calls its public methods."""

    def __init__(self, definition: dict[str, Json], installed: list[str]) -> None:
        super().__init__()
        self._definition = definition
        self._installed = installed

    def createInstance(self) -> Algorithm:
        """Return a fresh copy."""
        return Algorithm(self._definition, self._installed)

    def name(self) -> str:
        """Return the command's name."""
        return str(self._definition["name"])

    def displayName(self) -> str:
        """Return the name that the toolbox shows."""
        return self.name().capitalize()

    def shortHelpString(self) -> str:
        """Return the help beside the dialog."""
        return str(self._definition["help"])

    def icon(self) -> QIcon:
        """Return the icon."""
        return QIcon(str(_HERE / "icon.svg"))

    def initAlgorithm(self, config: object = None) -> None:
        """Add the parameters and the outputs."""
        for option in self._definition["options"]:
            for parameter in parameters_for(option):
                self.addParameter(parameter)
        if self._definition["report"]:
            self.addParameter(
                core.QgsProcessingParameterFileDestination(_REPORT, "Report", "HTML (*.html)", None, True)
            )
        for name in self._definition["numbers"]:
            self.addOutput(core.QgsProcessingOutputNumber(name.upper(), name.replace("_", " ").capitalize()))

    def processAlgorithm(
        self, parameters: dict[str, object], context: core.QgsProcessingContext, feedback: core.QgsProcessingFeedback
    ) -> dict[str, Json]:
        """Run the command, and return its outputs and figures."""
        command = process.find(str(ProcessingConfig.getSetting(_SETTING) or ""), self._installed)
        with tempfile.TemporaryDirectory(prefix="gpuseg-") as folder:
            arguments = Arguments(self, parameters, context, feedback, folder)
            own = arguments.of(self._definition["options"])
            words = [*command, self.name(), *self._definition["always"], *own]
            feedback.pushCommandInfo(" ".join(map(shlex.quote, words)))
            summary = None if feedback.isCanceled() else process.run(words, feedback)
        for path in arguments.outputs.values():
            load_styled(context, path, summary)
        if summary is None:
            return {}
        figures = _figures(summary.get(self._definition["report"]) or {})
        found = {**summary, **summary.get("chosen", {}), **figures}
        numbers = {name.upper(): found[name] for name in self._definition["numbers"] if found.get(name) is not None}
        for name, value in numbers.items():
            feedback.pushInfo(f"{self.outputDefinition(name).description()}: {_shown(value)}")
        feedback.setProgress(100)
        return {**arguments.outputs, **numbers, **self._report(figures, parameters, context)}

    def _report(
        self, figures: dict[str, Json], parameters: dict[str, object], context: core.QgsProcessingContext
    ) -> dict[str, str]:
        """Write the figures as an HTML report, if one is wanted, and return it as an output."""
        path = self._definition["report"] and self.parameterAsFileOutput(parameters, _REPORT, context)
        if not path:
            return {}
        rows = (f"<tr><td>{html.escape(name)}<td align=right>{html.escape(_shown(v))}" for name, v in figures.items())
        body = f"<table>{''.join(rows)}</table>" if figures else "<p>There were no samples to measure against."
        Path(path).write_text(f'<!DOCTYPE html><meta charset="utf-8"><title>gpuseg</title>{body}', encoding="utf-8")
        return {_REPORT: path}


class Provider(core.QgsProcessingProvider):
    """The group of gpuseg's algorithms in the toolbox. QGIS calls its methods."""

    def id(self) -> str:
        """Return the prefix of the algorithms' ids."""
        return "gpuseg"

    def name(self) -> str:
        """Return the name that the toolbox shows."""
        return "gpuseg"

    def icon(self) -> QIcon:
        """Return the icon."""
        return QIcon(str(_HERE / "icon.svg"))

    def load(self) -> bool:
        """Add the setting for the command's path, and the algorithms."""
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        title = "Path of the gpuseg command (empty to search for it)"
        ProcessingConfig.addSetting(Setting(self.name(), _SETTING, title, "", valuetype=Setting.FILE))
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        """Remove the setting."""
        ProcessingConfig.removeSetting(_SETTING)

    def loadAlgorithms(self) -> None:
        """Add an algorithm for each command."""
        definitions = json.loads((_HERE / "definitions.json").read_text(encoding="utf-8"))
        for definition in definitions["algorithms"]:
            self.addAlgorithm(Algorithm(definition, definitions["command"]))

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        """Return the vector formats that both gpuseg and QGIS have."""
        return ["gpkg", "fgb", "geojson", "shp"]

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        """Return the raster formats that gpuseg writes, for QGIS 3."""
        return ["tif"]

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[object]:
        """Return the same with GDAL's names for them, from which QGIS 4 takes its default."""
        pair = getattr(core, "QgsProcessingFormatExtensionPair", lambda *names: names)
        return [pair("GTiff", "tif")]

    def supportsNonFileBasedOutput(self) -> bool:
        """Return False, since the command can write only files."""
        return False


class Plugin:
    """The object through which QGIS loads and unloads the provider."""

    def __init__(self) -> None:
        self._provider: Provider | None = None

    def initProcessing(self) -> None:
        """Register the provider. `qgis_process` calls only this."""
        if self._provider is None:
            self._provider = Provider()
            core.QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        """Register the provider. The plug-in has no windows of its own."""
        self.initProcessing()

    def unload(self) -> None:
        """Remove the provider."""
        if self._provider is not None:
            core.QgsApplication.processingRegistry().removeProvider("gpuseg")
            self._provider = None

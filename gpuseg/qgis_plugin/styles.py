"""How results look when QGIS loads them."""

from __future__ import annotations

from qgis import core
from qgis.PyQt.QtGui import QColor

from .names import Json

_MOST_COLOURED = 100_000  # labels that get a colour each; a longer palette makes QGIS slow
_waiting: list[Style] = []  # QGIS keeps no reference of its own


def _fill(colour: str, outline: str, width: str) -> core.QgsFillSymbol:
    """Return a symbol for polygons."""
    return core.QgsFillSymbol.createSimple({"color": colour, "outline_color": outline, "outline_width": width})


class Style(core.QgsProcessingLayerPostProcessorInterface):
    """Styles a result once QGIS has loaded it. Each level above the finest has a wider outline."""

    def __init__(self, summary: dict[str, Json], level: int = 0) -> None:
        super().__init__()
        self._summary = summary
        self._level = level
        _waiting.append(self)

    def postProcessLayer(
        self, layer: core.QgsMapLayer, context: core.QgsProcessingContext, feedback: core.QgsProcessingFeedback
    ) -> None:
        """Colour classes and labels, and outline other polygons."""
        classes = self._summary.get("classes")
        count = self._summary.get("objects", 0)
        if isinstance(layer, core.QgsRasterLayer):
            if classes or count <= _MOST_COLOURED:
                layer.setRenderer(self._palette(layer, classes, count))
        elif classes:
            fills = [_fill(QColor(*kind["colour"]).name(), "0,0,0,40", "0.05") for kind in classes]
            categories = [core.QgsRendererCategory(c["id"], fills[k], c["name"]) for k, c in enumerate(classes)]
            layer.setRenderer(core.QgsCategorizedSymbolRenderer("class_id", categories))
        else:
            outline = _fill("0,0,0,0", "255,230,0", str(0.2 + 0.25 * self._level))
            layer.setRenderer(core.QgsSingleSymbolRenderer(outline))
        layer.triggerRepaint()

    @staticmethod
    def _palette(
        layer: core.QgsRasterLayer, classes: list[dict[str, Json]] | None, count: int
    ) -> core.QgsPalettedRasterRenderer:
        """Return a renderer with a colour for each class, or else for each label."""
        entry = core.QgsPalettedRasterRenderer.Class
        if classes:
            entries = [entry(kind["id"], QColor(*kind["colour"]), kind["name"]) for kind in classes]
        else:
            hues = {k: k * 137 % 360 for k in range(1, count + 1)}  # a golden angle apart
            entries = [entry(k, QColor.fromHsv(hue, 110 + k % 3 * 50, 220), str(k)) for k, hue in hues.items()]
        return core.QgsPalettedRasterRenderer(layer.dataProvider(), 1, entries)


def load_styled(context: core.QgsProcessingContext, path: str, summary: dict[str, Json] | None) -> None:
    """Have QGIS load an output with a style, if the user wants it loaded and it was made.

    A GeoPackage may hold levels and the user's own layers, so ours are loaded by name.
    """
    wanted = context.layersToLoadOnCompletion()
    if path not in wanted:
        return
    details = wanted.pop(path)
    if summary is not None:
        layers = summary["layers"] if path.lower().endswith(".gpkg") else [None]
        for level, name in enumerate(layers):
            own = core.QgsProcessingContext.LayerDetails(details)
            if len(layers) > 1:
                own.name = f"{details.name} {name}"
                own.forceName = True
            own.setPostProcessor(Style(summary, level))
            wanted[f"{path}|layername={name}" if name else path] = own
    context.setLayersToLoadOnCompletion(wanted)

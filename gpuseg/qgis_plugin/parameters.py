"""Turn a command's options into QGIS's parameters, and their values back into arguments."""

from __future__ import annotations

import itertools
import os
from typing import Any

from qgis import core
from qgis.core import QgsProcessingException

from . import names
from .names import Json

MORE = "MORE_INPUTS"
_AT_ONCE = 1000  # features that are copied between two looks at the Cancel button


def _advanced(parameter: core.QgsProcessingParameterDefinition) -> core.QgsProcessingParameterDefinition:
    """Put a parameter under "Advanced", and return it."""
    parameter.setFlags(parameter.flags() | names.ADVANCED)
    return parameter


def _number(option: dict[str, Json]) -> core.QgsProcessingParameterNumber:
    """Return the parameter for a numeric option."""
    kind = names.INTEGER if option["kind"] == "integer" else names.DOUBLE
    parameter = core.QgsProcessingParameterNumber(option["name"], option["title"], kind, option["default"], True)
    if option.get("low") is not None:
        parameter.setMinimum(option["low"])
    if option.get("high") is not None:
        parameter.setMaximum(option["high"])
    return parameter


def _parameters_of_kind(option: dict[str, Json]) -> list[core.QgsProcessingParameterDefinition]:
    """Return the parameters for an option, by its kind.

    Images, and features that may be a raster, need two.
    """
    kind = option["kind"]
    head = (option["name"], option["title"])
    default = option["default"]
    if kind == "images":
        more = core.QgsProcessingParameterMultipleLayers(
            MORE, "More images, as further bands", names.RASTERS, None, True
        )
        return [core.QgsProcessingParameterRasterLayer(*head), more]
    if kind in ("polygons", "features"):  # only a parameter for features offers "Selected features only"
        shapes = [names.POLYGONS if kind == "polygons" else names.FEATURES]
        raster = core.QgsProcessingParameterRasterLayer(f"{head[0]}_RASTER", f"{head[1]}, as a raster", None, True)
        return [
            core.QgsProcessingParameterFeatureSource(*head, shapes, None, True),
            _advanced(raster) if option["flag"] else raster,
        ]
    makers = {
        "raster": lambda: core.QgsProcessingParameterRasterLayer(*head, None, True),
        "boolean": lambda: core.QgsProcessingParameterBoolean(*head, default),
        "integer": lambda: _number(option),
        "number": lambda: _number(option),
        "choice": lambda: core.QgsProcessingParameterEnum(*head, option["choices"], False, default, not default, True),
        "text": lambda: core.QgsProcessingParameterString(*head, default, False, True),
        "extent": lambda: core.QgsProcessingParameterExtent(*head, None, True),
        "crs": lambda: core.QgsProcessingParameterCrs(*head, None, True),
        "field": lambda: core.QgsProcessingParameterField(*head, default, "SAMPLES", optional=True),
        "model": lambda: core.QgsProcessingParameterFile(*head, extension="npz", optional=True),
        "new model": lambda: core.QgsProcessingParameterFileDestination(*head, "Models (*.npz)", None, True, False),
        "new vector": lambda: core.QgsProcessingParameterVectorDestination(*head, names.POLYGONS),
        "new raster": lambda: core.QgsProcessingParameterRasterDestination(*head, None, True, False),
    }
    return [makers[kind]()]


def parameters_for(option: dict[str, Json]) -> list[core.QgsProcessingParameterDefinition]:
    """Return the parameters for an option, with its help."""
    made = _parameters_of_kind(option)
    for parameter in made:
        parameter.setHelp(option["help"])
    return [_advanced(parameter) for parameter in made] if option["advanced"] else made


def _file_of(layer: core.QgsRasterLayer) -> str:
    """Return the name by which GDAL opens a raster layer."""
    if layer.providerType() != "gdal":
        raise QgsProcessingException(
            f"gpuseg cannot read {layer.name()}, which is not a raster file. Save it with Export > Save As first."
        )
    parts = core.QgsProviderRegistry.instance().decodeUri("gdal", layer.source())
    parts.pop("openOptions", None)
    return str(core.QgsProviderRegistry.instance().encodeUri("gdal", parts))


class Arguments:
    """The command line of one run, from the values of its dialog.

    Features are copied to `folder`, so that scratch layers, selections, filters and edits all count.
    """

    def __init__(
        self,
        algorithm: core.QgsProcessingAlgorithm,
        values: dict[str, object],
        context: core.QgsProcessingContext,
        feedback: core.QgsProcessingFeedback,
        folder: str,
    ) -> None:
        self._algorithm = algorithm
        self._values = values
        self._context = context
        self._feedback = feedback
        self._folder = folder
        self.outputs: dict[str, str] = {}

    def _is_given(self, name: str) -> bool:
        """Return whether a parameter has a value."""
        value = self._values.get(name)
        return not (value is None or (isinstance(value, (str, list)) and not value) or value == core.NULL)

    def _as(self, kind: str, name: str, *more: object) -> Any:
        """Return a parameter's value through QGIS's `parameterAs<kind>`, whose type depends on the kind."""
        return getattr(self._algorithm, f"parameterAs{kind}")(self._values, name, self._context, *more)

    def _layer(self, kind: str, name: str) -> core.QgsMapLayer:
        """Open a parameter's layer or feature source."""
        found = self._as(kind, name)
        if found is None:
            raise QgsProcessingException(f"Cannot open {self._values.get(name)} for {name}. Choose another layer.")
        return found

    def _copied(self, name: str) -> str:
        """Copy a parameter's features to a GeoPackage, and return its path."""
        source = self._layer("Source", name)
        path = os.path.join(self._folder, f"{name.lower()}.gpkg")
        if source.featureCount() == 0:
            raise QgsProcessingException(
                f"{source.sourceName()} has no features, or none is selected. Add or select some."
            )
        options = core.QgsVectorFileWriter.SaveVectorOptions()
        options.driverName = "GPKG"
        options.fileEncoding = "UTF-8"
        options.layerOptions = ["FID=gpuseg_row", "SPATIAL_INDEX=NO"]  # a field named fid need not be unique
        shape = core.QgsWkbTypes.multiType(source.wkbType())
        writer = core.QgsVectorFileWriter.create(
            path, source.fields(), shape, source.sourceCrs(), self._context.transformContext(), options
        )
        features = source.getFeatures(core.QgsFeatureRequest(), names.UNCHECKED)
        while not self._feedback.isCanceled():
            batch = list(itertools.islice(features, _AT_ONCE))
            if not batch:
                break
            if not writer.addFeatures(batch):
                raise QgsProcessingException(f"Cannot copy the features of {name}: {writer.errorMessage()}")
        del writer  # which closes the file
        return path

    def _features_or_raster(self, option: dict[str, Json]) -> list[str]:
        """Return the file for an option that takes either features or a raster."""
        name = option["name"]
        given = [key for key in (name, f"{name}_RASTER") if self._is_given(key)]
        if len(given) > 1 or not (given or option["flag"]):
            raise QgsProcessingException(f"Give '{option['title']}' either as features or as a raster.")
        return [self._copied(key) if key == name else _file_of(self._layer("RasterLayer", key)) for key in given]

    def _bounds(self, name: str) -> list[str]:
        """Return an extent in the image's CRS, as --bounds takes it."""
        image = next((self._as("RasterLayer", key) for key in ("INPUT", "IMAGE") if self._is_given(key)), None)
        box = self._as("Extent", name, image.crs()) if image else self._as("Extent", name)
        return [",".join(map(repr, (box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum())))]

    def _words(self, option: dict[str, Json]) -> list[str]:
        """Return an option's values as words, or none if it is at its default."""
        kind = option["kind"]
        name = option["name"]
        if kind in ("polygons", "features"):
            return self._features_or_raster(option)
        if not self._is_given(name):
            return []
        if kind.startswith("new "):
            self.outputs[name] = self._as("FileOutput" if kind == "new model" else "OutputLayer", name)
            return [self.outputs[name]]
        if kind in ("images", "raster"):
            more = self._as("LayerList", MORE) if kind == "images" and self._is_given(MORE) else []
            return [_file_of(layer) for layer in (self._layer("RasterLayer", name), *more)]
        if kind == "extent":
            return self._bounds(name)
        if kind == "crs":
            crs = self._as("Crs", name)
            return [crs.authid() if crs.authid().startswith("EPSG:") else crs.toWkt()] if crs.isValid() else []
        reader = {"boolean": "Boolean", "integer": "Int", "number": "Double", "model": "File"}.get(kind, "String")
        value = self._as(reader, name)
        return [] if value == option["default"] else [str(value)]

    def of(self, options: list[dict[str, Json]]) -> list[str]:
        """Return the arguments for these options.

        A value is joined to its flag, and the files follow `--`, so that no name can pass for a flag.
        """
        flags: list[str] = []
        files: list[str] = []
        for option in options:
            words = self._words(option)
            if not option["flag"]:
                files += words
            elif words:
                flags.append(option["flag"] if option["kind"] == "boolean" else f"{option['flag']}={words[0]}")
        return [*flags, "--", *files]

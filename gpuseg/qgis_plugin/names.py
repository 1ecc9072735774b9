"""Names that QGIS moved in 3.36. The old ones serve only where the new are missing."""

from typing import Any

import qgis.core
from qgis.core import Qgis

Json = Any  # a value from definitions.json, or from the command's summary

if hasattr(Qgis, "ProcessingParameterFlag"):
    ADVANCED = Qgis.ProcessingParameterFlag.Advanced
    INTEGER = Qgis.ProcessingNumberParameterType.Integer
    DOUBLE = Qgis.ProcessingNumberParameterType.Double
    POLYGONS = Qgis.ProcessingSourceType.VectorPolygon
    FEATURES = Qgis.ProcessingSourceType.VectorAnyGeometry
    RASTERS = Qgis.ProcessingSourceType.Raster
    UNCHECKED = Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks
else:
    ADVANCED = qgis.core.QgsProcessingParameterDefinition.FlagAdvanced
    INTEGER = qgis.core.QgsProcessingParameterNumber.Integer
    DOUBLE = qgis.core.QgsProcessingParameterNumber.Double
    POLYGONS = qgis.core.QgsProcessing.TypeVectorPolygon
    FEATURES = qgis.core.QgsProcessing.TypeVectorAnyGeometry
    RASTERS = qgis.core.QgsProcessing.TypeRaster
    UNCHECKED = qgis.core.QgsProcessingFeatureSource.FlagSkipGeometryValidityChecks

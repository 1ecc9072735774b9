"""Names that QGIS moved in 3.36. The old ones serve only where the new are missing."""

import qgis.core
from qgis.core import Qgis

if hasattr(Qgis, "ProcessingParameterFlag"):
    ADVANCED = Qgis.ProcessingParameterFlag.Advanced
    INTEGER, DOUBLE = Qgis.ProcessingNumberParameterType.Integer, Qgis.ProcessingNumberParameterType.Double
    POLYGONS, FEATURES = Qgis.ProcessingSourceType.VectorPolygon, Qgis.ProcessingSourceType.VectorAnyGeometry
    RASTERS = Qgis.ProcessingSourceType.Raster
    UNCHECKED = Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks
else:
    ADVANCED = qgis.core.QgsProcessingParameterDefinition.FlagAdvanced
    INTEGER, DOUBLE = qgis.core.QgsProcessingParameterNumber.Integer, qgis.core.QgsProcessingParameterNumber.Double
    POLYGONS, FEATURES = qgis.core.QgsProcessing.TypeVectorPolygon, qgis.core.QgsProcessing.TypeVectorAnyGeometry
    RASTERS = qgis.core.QgsProcessing.TypeRaster
    UNCHECKED = qgis.core.QgsProcessingFeatureSource.FlagSkipGeometryValidityChecks

"""The algorithm `fressdet:detect`: from QGIS's parameters to the command's flags. The method names are QGIS's."""

import shlex
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
    QgsSettings,
)

from .command import find_command, run_command, split_options
from .style import StyleByClass

COMMAND_SETTING = "FRESSDET_COMMAND"

_stylers: list[StyleByClass] = []  # QGIS keeps no reference that would stop Python from collecting them


class Detect(QgsProcessingAlgorithm):
    def name(self) -> str:
        return "detect"

    def displayName(self) -> str:
        return "Detect oriented objects"

    def shortHelpString(self) -> str:
        return (
            "Finds objects in a raster, and draws a rotated box around each.\n"
            "The model is a bundled one's name, such as ships or trees, or the path of your own. Bands are numbers or "
            "names in the model's order, such as 3,2,1,4. A box is kept if its centre lies in the area.\n"
            "If a warning advises an option, such as --rescale auto, add it under the advanced parameters."
        )

    def createInstance(self) -> "Detect":
        return Detect()

    def initAlgorithm(self, _configuration: Any = None) -> None:
        confidence = QgsProcessingParameterNumber(
            "CONFIDENCE",
            "Lowest score to keep (default: the model's own)",
            QgsProcessingParameterNumber.Double,
            optional=True,
            minValue=0,
            maxValue=1,
        )
        extra = QgsProcessingParameterString("EXTRA", "Other options of fressdet detect", optional=True)
        extra.setFlags(extra.flags() | QgsProcessingParameterDefinition.FlagAdvanced)
        for parameter in (
            QgsProcessingParameterRasterLayer("INPUT", "Raster"),
            QgsProcessingParameterString("MODEL", "Model (a name, such as ships or trees, or a path)"),
            confidence,
            QgsProcessingParameterString("BANDS", "Bands to read, such as 3,2,1,4", optional=True),
            QgsProcessingParameterFeatureSource("AREA", "Area", [QgsProcessing.TypeVectorPolygon], optional=True),
            extra,
            QgsProcessingParameterVectorDestination("OUTPUT", "Detections", QgsProcessing.TypeVectorPolygon),
        ):
            self.addParameter(parameter)

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, str]:
        command = find_command(QgsSettings().value(f"Processing/Configuration/{COMMAND_SETTING}", "", str))
        raster = self.parameterAsRasterLayer(parameters, "INPUT", context)
        if raster is None or raster.providerType() != "gdal":
            raise QgsProcessingException("The raster must be a file; export a web layer as a GeoTIFF first.")
        self._output = output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)
        flags = self._flags(parameters, context, feedback)
        if raster.crs().isValid() and raster.crs() != raster.dataProvider().crs():  # the user has set one in QGIS
            flags.append(f"--crs={raster.crs().toWkt()}")
        # With = and --, no text of the user's can pass for another option.
        arguments = [command, "detect", *flags, f"--out={output}", "--", raster.source()]
        feedback.pushCommandInfo(shlex.join(arguments))
        run_command(arguments, feedback)
        _load_styled(context, output, feedback.isCanceled())
        return {} if feedback.isCanceled() else {"OUTPUT": output}

    def postProcessAlgorithm(self, context: Any, _feedback: Any) -> dict[str, str]:
        """Reload the output file's other layers. They share one connection, which would not see our new layer."""
        for store in filter(None, (context.project(), context.temporaryLayerStore())):
            for layer in store.mapLayers().values():
                if Path(layer.source().partition("|")[0]) == Path(self._output):
                    layer.dataProvider().reloadData()
        return {}

    def _flags(self, parameters: dict[str, Any], context: Any, feedback: Any) -> list[str]:
        model, bands, extra = (
            self.parameterAsString(parameters, name, context) for name in ("MODEL", "BANDS", "EXTRA")
        )
        flags = [f"--model={model.strip()}"]
        if self.parameterAsString(parameters, "CONFIDENCE", context):
            flags.append(f"--conf={self.parameterAsDouble(parameters, 'CONFIDENCE', context)}")
        if bands:
            flags.append(f"--bands={bands}")
        if parameters.get("AREA"):  # a selection, a filter or a scratch layer is saved to a file first
            file, layer = self.parameterAsCompatibleSourceLayerPathAndLayerName(
                parameters, "AREA", context, [], "gpkg", feedback
            )
            flags.append(f"--area={file}|layername={layer}" if layer else f"--area={file}")
        try:
            return [*flags, *split_options(extra)]
        except ValueError as error:
            raise QgsProcessingException(f"The other options cannot be read ({error}).") from error


def _load_styled(context: Any, output: str, cancelled: bool) -> None:
    """Have QGIS load our layer, and not whichever comes first in the file."""
    waiting = context.layersToLoadOnCompletion()
    details = waiting.pop(output, None)
    if details is None:
        return
    context.setLayersToLoadOnCompletion(waiting)
    if not cancelled:
        layer = f"{output}|layername=detections" if output.lower().endswith(".gpkg") else output
        context.addLayerToLoadOnCompletion(layer, details)
        _stylers.append(StyleByClass())
        context.layerToLoadOnCompletionDetails(layer).setPostProcessor(_stylers[-1])

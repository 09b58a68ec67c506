"""Draws the result as outlines, in a colour for each class."""

from typing import Any

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsFillSymbol,
    QgsProcessingLayerPostProcessorInterface,
    QgsRendererCategory,
)

_PALETTE = ("#ffe119", "#ff3df0", "#28e0ff", "#ff7a1a", "#6dff4d", "#ff4d4d", "#b79bff", "#ffffff")  # as in previews


class StyleByClass(QgsProcessingLayerPostProcessorInterface):
    def postProcessLayer(self, layer: Any, _context: Any, _feedback: Any) -> None:
        if not layer.isSpatial():
            return
        categories = []
        for class_id, name in sorted({(int(box["class_id"]), box["class"]) for box in layer.getFeatures()}):
            outline = {"style": "no", "outline_color": _PALETTE[class_id % len(_PALETTE)], "outline_width": "0.5"}
            categories.append(QgsRendererCategory(name, QgsFillSymbol.createSimple(outline), name))
        layer.setRenderer(QgsCategorizedSymbolRenderer("class", categories))
        layer.triggerRepaint()

"""What the methods `to_file`, `__geo_interface__` and `draw` of `Detections` do."""

import json
import logging
import os
from contextlib import closing
from pathlib import Path
from typing import Any

import PIL.Image

from fressdet.detections import Detections
from fressdet.errors import InputError, UsageError
from fressdet.outputs.features import to_features
from fressdet.outputs.geojson import to_geojson
from fressdet.outputs.label_text import LABEL_FORMATS
from fressdet.outputs.picture import display_bands, draw_boxes, render
from fressdet.outputs.writing import format_of, layer_for, parse_format, write_labels, write_layer
from fressdet.raster.axes import AXIS_ORDERS
from fressdet.raster.reader import ImageLike, open_source

Shape = tuple[int, int]


def as_feature_collection(found: Detections) -> dict[str, Any]:
    return dict(json.loads(to_geojson(found)))


def write_file(
    found: Detections, location: str | os.PathLike[str], form: str | None, pixel_coords: bool, shape: Shape | None
) -> None:
    path = Path(location)
    form = format_of(path, parse_format(form))
    if form in LABEL_FORMATS:
        if shape is None and form == "yolo-obb":
            raise UsageError(f"{path}: yolo-obb needs the image's size, which these boxes do not know; write dota")
        warning = write_labels(path, form, [found], shape or (1, 1))
    else:
        layer = layer_for(form, None if pixel_coords else found.georeference, str(path))
        warning = write_layer(path, form, layer, lambda: [to_features(found, layer)], found.warnings)
    if warning:
        logging.getLogger("fressdet").warning("%s", warning)


def draw(found: Detections, image: ImageLike, shape: Shape | None) -> PIL.Image.Image:
    """Draw the boxes on the image. A cube is tried in each order of axes, until it has the boxes' `shape`."""
    for axes in (None, *AXIS_ORDERS):
        with closing(open_source(image, axes)) as source:
            if shape in (None, (source.rows, source.cols)):
                picture = render(source, display_bands(source))
                draw_boxes(picture, [found], source.rows, source.cols)
                return picture
    rows, cols = shape or (0, 0)
    raise InputError(f"{source.name}: is not the {cols}x{rows} image that the boxes were found in; draw on that one")

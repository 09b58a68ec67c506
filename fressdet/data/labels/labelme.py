"""The JSON of LabelMe and X-AnyLabeling, one file for each image. A turned box is stored as its four corners."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from fressdet.data.labels.collector import Collector, numbers
from fressdet.errors import InputError

_FORM = "a label, points as [x, y], and the shape_type rotation, polygon, rectangle, circle or point"
_OUTLINES = ("polygon", "rotation", "oriented_rectangle", "quadrilateral", "rectangle")


def read_labelme(path: Path, document: dict[str, Any], collector: Collector) -> None:
    if not isinstance(document["shapes"], list):
        raise InputError(f"{path}: its shapes are not a list; expected LabelMe's JSON")
    collector.check_size(path, document.get("imageWidth"), document.get("imageHeight"))
    for index, shape in enumerate(document["shapes"]):
        with collector.entry(f"{path}: shapes[{index}]", _FORM):
            if (class_id := collector.class_id(shape["label"])) is not None:
                _read_shape(shape, class_id, collector)


def _read_shape(shape: dict[str, Any], class_id: int, collector: Collector) -> None:
    kind = str(shape.get("shape_type") or "polygon").strip().casefold()
    if not all(isinstance(point, list) and len(point) == 2 for point in shape["points"]):
        raise ValueError("has a point that is not [x, y]")
    points = np.array([numbers(point) for point in shape["points"]])
    if kind == "rectangle" and len(points) == 2:  # two opposite corners, in the order that they were drawn
        (left, top), (right, bottom) = points.min(0), points.max(0)
        collector.upright(left, top, right, bottom, class_id)
    elif kind in _OUTLINES:
        collector.outline(points, class_id)
    elif kind == "circle" and len(points) == 2:  # the centre, and a point on the rim
        diameter = 2 * math.dist(*points)
        collector.turned(points[0, 0], points[0, 1], diameter, diameter, 0.0, class_id)
    elif kind == "point" and len(points) == 1:
        collector.point(points[0, 0], points[0, 1], class_id)
    else:
        raise ValueError(f"is a {kind} of {len(points)} points")

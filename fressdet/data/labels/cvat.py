"""CVAT for images 1.1. A box is stored upright, with a `rotation` in degrees, clockwise about its centre."""

import math
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from fressdet.data.labels.catalogue import Listed
from fressdet.data.labels.collector import Collector, numbers
from fressdet.data.labels.xml import XmlFile
from fressdet.errors import InputError
from fressdet.geometry.boxes import Floats

_FORM = "a label, and a <box> with xtl, ytl, xbr, ybr, a <polygon>, an <ellipse>, a <mask> or <points>"


def list_cvat(file: XmlFile) -> list[Listed]:
    if (track := file.root.find("track")) is not None:
        raise InputError(f"{file.place(track)}: holds video tracks; export the task as 'CVAT for images'")
    return [Listed(partial(_read_image, file, image), (_name(image),)) for image in file.root.iter("image")]


def _name(image: Element) -> str:
    """A project's export keeps each subset's images in a folder of that name."""
    return "/".join(filter(None, (image.get("subset"), image.get("name"))))


def _read_image(file: XmlFile, image: Element, collector: Collector) -> None:
    collector.check_size(file.place(image), image.get("width"), image.get("height"))
    for shape in image:
        with collector.entry(file.place(shape), _FORM):
            if shape.tag == "tag":
                collector.note("tags of whole images, which are not objects")
            elif (class_id := collector.class_id(shape.get("label"))) is not None:
                _read_shape(shape, class_id, collector)


def _read_shape(shape: Element, class_id: int, collector: Collector) -> None:
    def values(*names: str) -> list[float]:
        return numbers(shape.attrib[name] for name in names)

    (degrees,) = numbers([shape.get("rotation", 0)])
    if shape.tag == "box":
        left, top, right, bottom = values("xtl", "ytl", "xbr", "ybr")
        collector.upright(left, top, right, bottom, class_id, degrees)
    elif shape.tag == "ellipse":
        x, y, radius_x, radius_y = values("cx", "cy", "rx", "ry")
        collector.turned(x, y, 2 * radius_x, 2 * radius_y, math.radians(degrees), class_id)
    elif shape.tag == "polygon":
        collector.outline(_points(shape), class_id)
    elif shape.tag == "points":
        for x, y in _points(shape):
            collector.point(x, y, class_id)
    elif shape.tag == "mask":
        left, top, width = values("left", "top", "width")
        collector.outline(
            _mask_corners(numbers(shape.attrib["rle"].split(",")), width) + np.array([left, top]), class_id
        )
    else:
        raise ValueError(f"is a <{shape.tag}>")


def _points(shape: Element) -> list[list[float]]:
    points = [numbers(pair.split(",")) for pair in shape.attrib["points"].split(";")]
    if any(len(point) != 2 for point in points):
        raise ValueError("has points that are not x,y;x,y")
    return points


def _mask_corners(runs: list[float], width: float) -> Floats:
    """The corners of the pixels that a mask's hull rests on. Runs go along the rows, and start with background."""
    if width < 1 or min(runs) < 0:
        raise ValueError("has a negative run, or no width")
    ends = np.cumsum(runs)
    first, last = ends[:-1:2], ends[1::2] - 1
    first, last = first[first <= last], last[first <= last]
    wraps = first // width < last // width  # such a run also touches both sides of the mask
    row_ends = (first[wraps] // width + 1) * width
    row_starts = last[wraps] // width * width
    touched = np.concatenate([first, last, row_ends - 1, row_ends, row_starts - 1, row_starts])
    pixels = np.column_stack([touched % width, touched // width])
    return np.concatenate([pixels + corner for corner in ((0, 0), (1, 0), (1, 1), (0, 1))])

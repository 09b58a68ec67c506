"""A map layer (GeoJSON, GeoPackage, a shapefile and the like) laid over georeferenced rasters."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fressdet.data.labels.collector import Collector
from fressdet.data.labels.parts import separate_objects
from fressdet.data.notes import Notes
from fressdet.errors import InputError
from fressdet.raster.georeferencing.map_layer import Shapes, as_collection, read_layer
from fressdet.raster.sources.source import Source

_CLASS_FIELDS = ("class", "label", "category", "name")
_FORM = "a polygon or a point, with its class in the field called class, or in class_field"


class VectorLabels:
    """The labels in a map layer, which may cover many rasters.

    `document` is the file's content, if it is GeoJSON. It may declare that its coordinates are pixels.
    """

    def __init__(self, location: Path, document: dict[str, Any] | None = None) -> None:
        self._location = location
        self._in_pixels = document is not None and document.get("coordinate_system") == "pixels"
        self._layer = layer = read_layer(location, None if document is None else as_collection(location, document))
        if len(shapeless := np.flatnonzero(shapely.is_missing(layer.shapes) | shapely.is_empty(layer.shapes))):
            raise InputError(f"{self._place(shapeless[0])} has no geometry that GDAL reads; expected {_FORM}")
        self._tree = shapely.STRtree(layer.shapes)
        self._unplaced = np.ones(len(layer.shapes), bool)

    def read(self, source: Source, collector: Collector) -> bool:
        """Read the features that lie on a raster, and return whether there were any."""
        indices, shapes = self.place_on(source)
        if not len(indices):
            return False
        fields = list(self._layer.fields)
        chosen = collector.rules.choose_field(self._location, fields, _CLASS_FIELDS)
        for index, shape in zip(indices, shapes, strict=True):
            with collector.entry(self._place(index), _FORM):
                name = None if chosen is None else _plain_value(self._layer.fields[fields[chosen]][index])
                add_shape(shape, collector.field_class_id(name, chosen is not None, fields), collector)
        return True

    def place_on(self, source: Source) -> tuple[np.ndarray, Shapes]:
        """Return the features that lie on a raster, and their shapes in its pixels."""
        indices, shapes = np.arange(len(self._unplaced)), self._layer.shapes
        if len(shapes) and not self._in_pixels:
            frames = np.array([shapely.box(*bounds) for bounds in self._layer.bounds_of(source)], object)
            indices = np.unique(self._tree.query(frames)[1])
            shapes = self._layer.to_pixels(shapes[indices], source)
        on_raster = shapely.intersects(shapely.convex_hull(shapes), shapely.box(0, 0, source.cols, source.rows))
        self._unplaced[indices[on_raster]] = False
        return indices[on_raster], shapes[on_raster]

    @property
    def all_placed(self) -> bool:
        return not self._unplaced.any()

    def report(self, notes: Notes) -> None:
        for index in np.flatnonzero(self._unplaced):
            notes.add("features that lie on no raster", self._place(index), "check the layer's CRS and the splits")

    def _place(self, index: int | np.integer) -> str:
        return f"{self._location}: feature {index + 1}"


def add_shape(shape: shapely.Geometry, class_id: int | None, collector: Collector) -> None:
    """Add a shape that is in pixels. Each point is an object, and so is each group of polygons that lies apart."""
    if class_id is None:
        return
    parts = _simple_parts(shape)
    dimensions = {int(shapely.get_dimensions(part)) for part in parts}
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise ValueError("has a coordinate that is not a finite number")
    if 2 in dimensions:
        objects = separate_objects([shapely.get_coordinates(part) for part in parts if part.geom_type == "Polygon"])
        if len(objects) > 1:
            collector.note("outlines whose parts lie apart, read as a box for each")
        elif len(parts) > 1:
            collector.note("outlines of several parts close together, read as one box", "split those that are several")
    elif dimensions == {0}:
        objects = [shapely.get_coordinates(part) for part in parts]
    else:
        raise ValueError(f"is a {shape.geom_type}" if parts else "is empty")
    frame = shapely.box(0, 0, collector.cols, collector.rows)
    shown = [
        points for points in objects if len(objects) == 1 or frame.intersects(shapely.multipoints(points).envelope)
    ]
    for points in shown:
        if len(points) == 1:
            collector.point(points[0, 0], points[0, 1], class_id)
        else:
            collector.outline(points, class_id)


def _simple_parts(shape: shapely.Geometry) -> list[shapely.Geometry]:
    """Return the points, lines and polygons in a shape, however deeply its collections nest."""
    if hasattr(shape, "geoms"):
        return [part for member in shape.geoms for part in _simple_parts(member)]
    return [] if shape.is_empty else [shape]


def _plain_value(value: Any) -> object | None:
    """Return a field's value, or None if it is blank. A field of integers that has blanks arrives as floats."""
    value = value.item() if isinstance(value, np.generic) else value
    if (isinstance(value, float) and math.isnan(value)) or (isinstance(value, str) and not value.strip()):
        return None
    return int(value) if isinstance(value, float) and value.is_integer() else value

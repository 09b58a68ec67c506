"""A map layer (GeoJSON, GeoPackage, a shapefile) laid over georeferenced rasters."""

from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import rasterio.warp
import shapely
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS

from fressdet.data.labels.collector import Collector
from fressdet.errors import InputError, first_line
from fressdet.raster.source import Source

_CLASS_FIELDS = ("class", "label", "category", "name")
_FORM = "a polygon or a point, with its class in a field called class"


class VectorLabels:
    """`content` is the file, or its bytes. With `in_pixels`, coordinates are an image's own."""

    def __init__(self, path: Path, content: Path | bytes, in_pixels: bool = False) -> None:
        self._path, self._in_pixels = path, in_pixels
        try:
            if len(layers := pyogrio.list_layers(content)) > 1:
                raise InputError(f"{path}: holds {len(layers)} layers; copy the one with the labels out with ogr2ogr")
            meta, _, geometry, columns = pyogrio.raw.read(content, force_2d=True)
            self._shapes = shapely.from_wkb(geometry)
        except (RuntimeError, ValueError, TypeError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"{path}: cannot be read as a map layer ({first_line(error)}); check it with ogrinfo"
            ) from error
        if len(shapeless := np.flatnonzero(shapely.is_missing(self._shapes) | shapely.is_empty(self._shapes))):
            raise InputError(f"{path}: feature {shapeless[0] + 1} has no geometry that GDAL reads; mend or delete it")
        self._crs = meta["crs"]
        fields = {name.casefold(): column for name, column in zip(meta["fields"], columns, strict=True)}
        field = next((name for name in _CLASS_FIELDS if name in fields), None)
        self._names: Any = fields[field] if field else [None] * len(self._shapes)
        self._trees: dict[str, shapely.STRtree] = {}

    def read(self, source: Source, collector: Collector) -> bool:
        """Whether any feature lies on the raster."""
        matrix, tree = self._placement(source)
        frame = np.array([(0, 0), (source.cols, 0), (source.cols, source.rows), (0, source.rows)])
        indices = np.sort(tree.query(shapely.Polygon(frame @ matrix[:, :2].T + matrix[:, 2]), predicate="intersects"))
        for index in indices:
            with collector.entry(f"{self._path}: feature {index + 1}", _FORM):
                shape, class_id = tree.geometries[index], collector.rules.class_id(self._names[index])
                hull = shapely.get_coordinates(shape.convex_hull)
                points = np.linalg.solve(matrix[:, :2], (hull - matrix[:, 2]).T).T
                if shapely.get_dimensions(shape) == 2:
                    collector.outline(points, class_id)
                elif len(points) == 1:
                    collector.point(points[0, 0], points[0, 1], class_id)
                else:
                    raise ValueError(f"is a {shape.geom_type}")
        return len(indices) > 0

    def _placement(self, source: Source) -> tuple[np.ndarray, shapely.STRtree]:
        """The raster's affine matrix, and the features in its CRS."""
        if self._in_pixels:
            return np.eye(2, 3), shapely.STRtree(self._shapes)
        place = source.georeference
        if place is None or place.affine is None:
            raise InputError(
                f"{source.name}: has no geotransform and CRS to place {self._path} on; warp it with gdalwarp"
            )
        if not self._crs:
            raise InputError(f"{self._path}: has no CRS; assign one with ogr2ogr -a_srs")

        def reproject(points: np.ndarray) -> np.ndarray:
            return np.column_stack(rasterio.warp.transform(CRS.from_user_input(self._crs), place.crs, *points.T))

        key = place.crs.to_wkt()
        if key not in self._trees:
            try:
                self._trees[key] = shapely.STRtree(shapely.transform(self._shapes, reproject))
            except CPLE_BaseError as error:
                raise InputError(
                    f"{self._path}: does not convert to the CRS of {source.name} ({first_line(error)}); check its CRS"
                ) from error
        return np.reshape(place.affine, (2, 3)), self._trees[key]

"""Detections as rows of a map layer. Every format writes these same columns."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS

from fressdet.detections import Detections
from fressdet.errors import InputError, first_line
from fressdet.geometry.boxes import Floats
from fressdet.raster.crs import WGS84, reproject
from fressdet.raster.georeference import Georeference, east_north

_DEGREE_DECIMALS = 10  # a hundredth of a millimetre
_DECIMALS = 5
_PIXEL_COLUMNS = ("pixel_x", "pixel_y", "pixel_length", "pixel_width", "pixel_angle")
_GROUND_COLUMNS = ("length_m", "width_m", "bearing")


class Layer(NamedTuple):
    """What all the rows of one file share."""

    crs: CRS | None  # None is pixels
    merged: bool = False  # from several inputs, so each row names its source
    has_cut_boxes: bool = False  # by the antimeridian, which makes multipolygons


class Features(NamedTuple):
    shapes: NDArray[np.object_]  # polygons with counter-clockwise rings
    columns: dict[str, NDArray[Any]]


def to_features(found: Detections, layer: Layer, source: str | NDArray[np.object_] = "") -> Features:
    """Make the rows. `source` is the name of the input, or of each box's file in a mosaic."""
    columns: dict[str, NDArray[Any]] = {
        "class": np.array(found.class_names, dtype=object)[found.class_ids],
        "class_id": found.class_ids.astype(np.int32),
        "score": found.scores.round(6),
    }
    corners, place = found.corners, found.georeference
    if layer.crs is not None:
        lonlat = place.to_lonlat(corners) if place else corners  # only an empty result has no place
        columns |= zip(_GROUND_COLUMNS, _ground_measures(lonlat), strict=True)
        corners = lonlat if place is None or layer.crs == WGS84 else _in_crs(corners, place, layer.crs)
    columns |= zip(_PIXEL_COLUMNS, found.boxes.round(_DECIMALS).T, strict=True)
    if layer.merged:
        columns["source"] = np.full(len(found), source, dtype=object)

    corners = corners.round(_DEGREE_DECIMALS if layer.crs is not None and layer.crs.is_geographic else _DECIMALS)
    shapes = np.asarray(shapely.polygons(corners))
    if layer.crs is not None and layer.crs.is_geographic:
        for index in np.flatnonzero(np.ptp(corners[..., 0], axis=1) > 180):
            shapes[index] = _cut_at_antimeridian(corners[index])
    return Features(shapely.orient_polygons(shapes), columns)


def column_types(layer: Layer) -> dict[str, np.dtype[Any]]:
    return {name: column.dtype for name, column in to_features(Detections(), layer).columns.items()}


def _ground_measures(lonlat: Floats) -> tuple[Floats, ...]:
    """Return length and width in metres, and the long side's bearing in degrees from true north, in [0, 180)."""
    edges = east_north(lonlat[:, :2], lonlat[:, 1:3])
    lengths = np.linalg.norm(edges, axis=2)
    east, north = edges[np.arange(len(edges)), lengths.argmax(1)].T  # pixels that are not square can swap the two
    return lengths.max(1).round(3), lengths.min(1).round(3), (np.degrees(np.arctan2(east, north)) % 180).round(3) % 180


def _in_crs(corners: Floats, place: Georeference, crs: CRS) -> Floats:
    try:
        return reproject(place.to_map(corners), place.crs, crs)
    except CPLE_BaseError as error:
        raise InputError(
            f"{place.source}: does not convert to the layer's CRS ({first_line(error)}); write a file for each input"
        ) from error


def _cut_at_antimeridian(corners: Floats) -> shapely.MultiPolygon:
    """Cut a box in two, as RFC 7946 asks. Uncut, it would be drawn the long way round the Earth."""
    whole = shapely.Polygon(np.column_stack([corners[:, 0] % 360, corners[:, 1]]))
    west, east = (shapely.clip_by_rect(whole, start, -90, start + 180, 90) for start in (0, 180))
    parts = shapely.get_parts([west, shapely.transform(east, lambda points: points - (360, 0))])
    return shapely.MultiPolygon([part for part in parts if part.area > 0])

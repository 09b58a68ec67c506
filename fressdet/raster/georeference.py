"""From pixels to the map, by GDAL's own transformers. Points are (..., 2): x or longitude first."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio.warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.transform import GCPTransformer, RPCTransformer

from fressdet.errors import InputError, first_line
from fressdet.geometry.boxes import Floats

WGS84 = CRS.from_epsg(4326)

_EQUATOR_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 0.00669437999014


@dataclass(frozen=True)
class Georeference:
    """An affine transform, else control points, else rational polynomials at their own height offset."""

    source: str
    crs: CRS
    affine: tuple[float, ...] | None = None
    control_points: Any = None
    polynomials: Any = None

    def to_map(self, pixels: Floats) -> Floats:
        """Coordinates in the raster's own CRS."""
        if self.affine is not None:
            matrix = np.reshape(self.affine, (2, 3))
            mapped: Floats = pixels @ matrix[:, :2].T + matrix[:, 2]
            return mapped
        if not pixels.size:
            return pixels
        x, y = pixels.reshape(-1, 2).T
        if self.control_points:
            transformer, height = GCPTransformer(self.control_points), 0.0
        else:
            # GDAL stops inverting at a tenth of a pixel unless it is told otherwise.
            transformer = RPCTransformer(self.polynomials, rpc_pixel_error_threshold=1e-4)
            height = self.polynomials.height_off
        with transformer:
            return np.column_stack(transformer.xy(y, x, np.full(len(x), height), offset="ul")).reshape(pixels.shape)

    def to_lonlat(self, pixels: Floats) -> Floats:
        """WGS 84, with longitude in [-180, 180)."""
        try:
            x, y = self.to_map(pixels).reshape(-1, 2).T
            longitude, latitude = map(np.asarray, rasterio.warp.transform(self.crs, WGS84, x, y))
            if not (np.isfinite(longitude).all() and (np.abs(latitude) <= 90).all()):
                raise ValueError("a point falls off the Earth")
        except (CPLE_BaseError, ValueError) as error:
            raise InputError(
                f"{self.source}: its georeference does not convert to WGS 84 ({first_line(error)}); "
                "correct it with --crs, or use --pixel-coords"
            ) from error
        return np.column_stack([(longitude + 180) % 360 - 180, latitude]).reshape(pixels.shape)

    def resolution(self, rows: int, cols: int) -> float:
        """Metres of ground a pixel, at the centre of the image."""
        points = self.to_lonlat(np.array([(0, 0), (1, 0), (0, 1)]) + np.array([cols / 2, rows / 2]))
        return float(np.sqrt(abs(np.linalg.det(east_north(points[:1], points[1:])))))


def east_north(start: Floats, end: Floats) -> Floats:
    """Metres east and north between nearby longitudes and latitudes, on the WGS 84 ellipsoid."""
    latitude = np.radians(start[..., 1] + end[..., 1]) / 2
    squash = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    east = np.radians((end[..., 0] - start[..., 0] + 180) % 360 - 180) * np.cos(latitude) / squash**0.5
    north = np.radians(end[..., 1] - start[..., 1]) * (1 - _ECCENTRICITY_SQUARED) / squash**1.5
    return np.stack([east, north], axis=-1) * _EQUATOR_RADIUS


def read_georeference(dataset: Any, source: str, override: CRS | None) -> Georeference | None:
    """None unless the pixels can be placed on the Earth."""
    points, points_crs = dataset.gcps
    if not dataset.transform.is_identity:
        crs, how = override or dataset.crs, {"affine": tuple(dataset.transform)[:6]}
    elif len(points) >= 3:
        crs, how = override or points_crs, {"control_points": points}
    elif dataset.rpcs:
        crs, how = WGS84, {"polynomials": dataset.rpcs}
    else:
        return None
    return Georeference(source, crs, **how) if crs and (crs.is_geographic or crs.is_projected) else None

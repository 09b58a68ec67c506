"""Coordinate reference systems, as users give them, and points between them."""

import re
from numbers import Integral

import numpy as np
import rasterio
import rasterio.warp
from rasterio.crs import CRS
from rasterio.errors import CRSError

from fressdet.errors import UsageError
from fressdet.geometry.boxes import Floats
from fressdet.spelling import option

WGS84 = CRS.from_epsg(4326)


def parse_crs(given: object) -> CRS | None:
    """Read a code, an EPSG number, WKT, a PROJ string, or rasterio's or pyproj's CRS.

    GDAL would take any other text for a file or an address, and open it.
    """
    if given is None or (isinstance(given, str) and not given):
        return None
    try:
        with rasterio.Env():
            if isinstance(given, Integral):
                return CRS.from_epsg(int(given))
            text = given.strip() if isinstance(given, str) else given.to_wkt()  # type: ignore[attr-defined]
            if code := re.fullmatch(r"(?:([A-Za-z]+):)?(\d{1,9}|CRS84)", text):
                return CRS.from_authority((code[1] or "EPSG").upper(), code[2])
            return CRS.from_proj4(text) if text.startswith("+proj=") else CRS.from_wkt(text)
    except (CRSError, ValueError, AttributeError, OverflowError) as error:
        raise UsageError(f"{option('crs')} must be a code such as EPSG:32633, or WKT, not {given!r}") from error


def is_on_earth(crs: CRS | None) -> bool:
    return bool(crs and (crs.is_geographic or crs.is_projected))


def reproject(points: Floats, source: CRS, target: CRS) -> Floats:
    """Convert points shaped (..., 2), with x or longitude first. Raises rasterio's `CPLE_BaseError` if it cannot."""
    if not points.size or source == target:
        return points
    return np.column_stack(rasterio.warp.transform(source, target, *points.reshape(-1, 2).T)).reshape(points.shape)

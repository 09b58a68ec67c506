"""Notices inputs that cover the same ground, where each object comes out once for each."""

from contextlib import suppress

import shapely
from rasterio._err import CPLE_BaseError

from fressdet.raster.crs import WGS84
from fressdet.raster.source import Source

_SLIVER = 2  # pixels that neighbours may share unremarked


class Overlaps:
    def __init__(self) -> None:
        self._names: list[str] = []
        self._outlines: list[shapely.Polygon] = []

    def add(self, source: Source) -> None:
        if source.georeference:
            with suppress(CPLE_BaseError, ValueError, shapely.errors.ShapelyError):  # its own output reports that
                outline = shapely.Polygon(source.georeference.outline(source.rows, source.cols, WGS84, -_SLIVER / 2))
                if outline.is_valid:
                    self._outlines.append(outline)
                    self._names.append(source.name)

    def warning(self) -> str | None:
        tree = shapely.STRtree(self._outlines)
        for index, outline in enumerate(self._outlines):
            if others := [other for other in tree.query(outline, "intersects") if other != index]:
                return (
                    f"{self._names[index]}: overlaps {self._names[min(others)]}, and other inputs may overlap too, so "
                    "an object there comes out once for each; if they are one survey, and not several dates, "
                    "add --mosaic"
                )
        return None

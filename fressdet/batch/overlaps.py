"""Notices rasters or frames that cover the same ground, where each object comes out once for each."""

from collections.abc import Iterator
from contextlib import suppress

import shapely
from rasterio._err import CPLE_BaseError

from fressdet.errors import Notice
from fressdet.raster.georeferencing.crs import WGS84, is_on_earth
from fressdet.raster.georeferencing.frame_tags import read_attitude, read_position
from fressdet.raster.georeferencing.georeference import Georeference
from fressdet.raster.sources.source import Source

_SLIVER = 2  # pixels that neighbours may share unremarked
_MOST_LOOKS = 20  # at the tags of inputs, since each opens its file again


class Overlaps:
    def __init__(self) -> None:
        self._placed: list[tuple[str, Georeference, int, int]] = []  # each with its rows and columns
        self._frames: list[str] = []  # the first two with a drone's tags
        self._looks = 0

    def add(self, source: Source) -> None:
        if source.georeference and is_on_earth(source.georeference.crs):
            self._placed.append((source.name, source.georeference, source.rows, source.cols))
        elif source.georeference is None and len(self._frames) < 2 and self._looks < _MOST_LOOKS:
            self._looks += 1
            tags = source.camera_tags()
            self._frames += [source.name] if read_position(tags) and read_attitude(tags) else []

    def warning(self) -> str | None:
        if len(self._frames) == 2:
            return Notice(
                "drone_frames",
                f"{self._frames[0]}: this and other inputs are a drone's frames; to get each object once, and on the "
                "map, add --frames",
            )
        outlines = dict(self._outlines())
        names, tree = list(outlines), shapely.STRtree(list(outlines.values()))
        for index, outline in enumerate(outlines.values()):
            if others := [other for other in tree.query(outline, "intersects") if other != index]:
                return Notice(
                    "inputs_overlap",
                    f"{names[index]}: overlaps {names[min(others)]}, and other inputs may overlap too, so "
                    "an object there comes out once for each; if they are one survey, and not several dates, "
                    "add --mosaic",
                )
        return None

    def _outlines(self) -> Iterator[tuple[str, shapely.Polygon]]:
        """Files of one CRS are compared in it, since each conversion is slow, and bends their edges."""
        is_one_crs = all(place.crs == self._placed[0][1].crs for _, place, _, _ in self._placed)
        for name, place, rows, cols in self._placed:
            with suppress(CPLE_BaseError, ValueError, shapely.errors.ShapelyError):  # its own output reports that
                points = place.outline(rows, cols, place.crs if is_one_crs else WGS84, -_SLIVER / 2)
                outline = shapely.Polygon(points[:: len(points) // 4] if is_one_crs and place.affine else points)
                if outline.is_valid:
                    yield name, outline

"""A map layer in any format and CRS that GDAL reads, and the way from its coordinates to a raster's pixels."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS

from fressdet.errors import InputError, first_line, silencing
from fressdet.geometry.boxes import Floats
from fressdet.raster import archives
from fressdet.raster.georeferencing.crs import is_on_earth, is_usable, reproject
from fressdet.raster.georeferencing.georeference import Georeference
from fressdet.raster.sources.source import Source
from fressdet.storage.databases import roll_back_killed_write
from fressdet.storage.files import is_gdal_address, read_text

OUR_LAYER = "detections"
LAYER_MARK = "|layername="  # as QGIS writes a layer's source
MARGIN = 64  # pixels around a raster, since the centre of a box may lie just outside it

_OUR_OTHER_LAYERS = ("counts", "errors")
_PACKED_FORMATS = (".shp", ".gpkg", ".geojson", ".kml", ".fgb", ".tab")
_WHOLE_FILE_FORMATS = (".kml", ".kmz")  # their layers are only folders
_UNSTATED_ENCODING = "ISO-8859-1"  # what pyogrio assumes of a Shapefile that has lost its .cpg

Shapes = NDArray[np.object_]


@dataclass(frozen=True)
class MapLayer:
    file: str
    names: tuple[str, ...]  # of the layers that were read
    crs: CRS | None
    shapes: Shapes  # None where a feature has no geometry
    fields: dict[str, NDArray[Any]]

    def bounds_of(self, source: Source) -> list[Floats]:
        """Return rectangles in the layer's CRS that cover a raster.

        Only shapes within them should be converted, since distant ones may not exist in the raster's CRS.

        Raises:
            InputError: The raster or the layer is not placed on the Earth.
        """
        place, crs = self._both_placed(source)
        try:
            outline = place.outline(source.rows, source.cols, crs, MARGIN)
        except CPLE_BaseError:  # the raster lies beyond where the layer's projection is defined
            return []
        if not np.isfinite(outline).all():
            return []
        if crs.is_geographic:
            bounds = _padded_bounds(outline)
            if abs(outline[-1, 0] - outline[0, 0]) > 180:  # it circles a pole
                bounds[3 if bounds[3] > 0 else 1] = np.copysign(90, bounds[3])
                bounds[2] = bounds[0] + 360
            return [bounds + np.array([turn, 0, turn, 0]) for turn in (-360, 0, 360)]
        x = outline[:, 0]
        steps = np.abs(np.diff(x))
        if steps.max() <= np.ptp(x) / 2:
            return [_padded_bounds(outline)]
        # Where the layer's map is cut, as Mercator's is at 180 degrees, the outline jumps to its other edge.
        reach = steps[steps <= np.ptp(x) / 2].max()
        return [
            _padded_bounds(outline[side]) + reach * np.array([-1, 0, 1, 0]) for side in (x < x.mean(), x > x.mean())
        ]

    def to_pixels(self, shapes: Shapes, source: Source) -> Shapes:
        """Return shapes of this layer in a raster's pixels. They should lie within `bounds_of` that raster."""
        place, crs = self._both_placed(source)
        middle = place.to_map(np.array([(source.cols / 2, source.rows / 2)]))[0, 0]

        def convert(points: Floats) -> Floats:
            places = reproject(points, crs, place.crs)
            if place.crs.is_geographic:  # a raster's longitudes may run from 0 to 360, or on through 180
                turns = (places[:, :1] - middle) / 360
                places = places - np.where(np.abs(turns) > 0.5 + 1e-9, turns.round(), 0) * (360, 0)
            return place.to_pixels(places)

        try:
            return np.asarray(shapely.transform(shapes, convert))
        except (CPLE_BaseError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"{self.file}: does not convert to the CRS of {source.name} ({first_line(error)}); check its CRS"
            ) from error

    def _both_placed(self, source: Source) -> tuple[Georeference, CRS]:
        if self.crs is None:
            raise InputError(f"{self.file}: has no CRS on the Earth; assign one with ogr2ogr -a_srs")
        if source.georeference is None:
            raise InputError(f"{source.name}: has no georeference to place {self.file} on; georeference it first")
        if source.georeference.is_on_earth != is_on_earth(self.crs):
            local, other = (self.file, source.name) if source.georeference.is_on_earth else (source.name, self.file)
            raise InputError(f"{local}: lies on a site's own grid, unlike {other}; give both the same CRS")
        return source.georeference, self.crs


def read_layer(location: str | os.PathLike[str], content: bytes | None = None, polygons: bool = False) -> MapLayer:
    """Read `FILE`, or one of its layers as `FILE|layername=NAME`.

    Args:
        location: The file. Among several layers, one of our own results is passed over.
        content: The file's bytes, where the caller has already decoded them.
        polygons: Pass over layers of points, and those of lines unless there are no others, and read no fields.

    Raises:
        InputError: It cannot be read, or it has several layers and none is named.
    """
    import pyogrio.raw

    file, _, wanted = os.fspath(location).partition(LAYER_MARK)
    if not (os.path.exists(file) or archives.holder(Path(file)) or is_gdal_address(file)):
        raise InputError(f"{file}: no such file; check the path")
    roll_back_killed_write(Path(file))
    if content is None and file.lower().endswith((".geojson", ".json")) and os.path.isfile(file):
        content = read_text(Path(file)).encode()  # GDAL does not take the UTF-16 that PowerShell writes
    address, encoding = content or _unpacked(file), "utf-8" if file.lower().endswith(".csv") else None
    try:
        with silencing(UserWarning, RuntimeWarning):  # of heights, and of open rings, which are closed below
            names = _choose_layers(file, wanted, pyogrio.list_layers(address), polygons)
            layers = [None] if content else names  # a layer in memory is named anew each time that it is opened
            columns: list[str] | None = [] if polygons else None
            parts = [pyogrio.raw.read(address, layer, encoding, columns, force_2d=True) for layer in layers]
            shapes = np.concatenate([shapely.from_wkb(geometry, on_invalid="fix") for _, _, geometry, _ in parts])
        mended = _with_skipped_features(file, content, len(shapes))
        crs = CRS.from_user_input(parts[0][0]["crs"]) if parts[0][0]["crs"] else None
    except (RuntimeError, ValueError, TypeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{file}: cannot be read as a map layer ({first_line(error)}); check it in a GIS") from error
    if mended:
        return read_layer(location, mended, polygons)
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    if len(unsound := owners[~np.isfinite(points).all(1)]):
        raise InputError(
            f"{file}: has a coordinate that is not a finite number, in feature {unsound[0] + 1}; export it again"
        )
    tables = [dict(zip(about["fields"], values, strict=True)) for about, _, _, values in parts]
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    fields = {name: np.concatenate([table[name] for table in tables]) for name in shared}
    if parts[0][0]["encoding"] == _UNSTATED_ENCODING:
        fields = _as_utf8(fields)
    return MapLayer(file, tuple(names), crs if is_usable(crs) else None, shapes, fields)


def as_collection(file: str | Path, document: dict[str, Any]) -> bytes:
    """Return GeoJSON as a FeatureCollection. GDAL would silently skip a feature whose type is misspelled."""
    if "coordinates" in document:  # a bare geometry
        document = {**document, "geometry": document}
    features = document.get("features", [document])
    if not isinstance(features, list):
        raise InputError(f"{file}: its features are not a list; expected a GeoJSON FeatureCollection")
    if wrong := [number for number, feature in enumerate(features, 1) if not isinstance(feature, dict)]:
        raise InputError(f"{file}: feature {wrong[0]} is not a JSON object; expected a GeoJSON Feature")
    features = [{"geometry": None, **feature, "type": "Feature"} for feature in features]
    name, crs = document.get("name", Path(file).stem), document.get("crs")
    return json.dumps({"type": "FeatureCollection", "name": name, "crs": crs, "features": features}).encode()


def _with_skipped_features(file: str, geojson: bytes | None, read: int) -> bytes | None:
    """Return GeoJSON that GDAL reads whole, if it has read fewer features than there are."""
    if geojson and geojson.count(b'"geometry"') > read:
        match json.loads(geojson):
            case {"features": list(features)} as document if len(features) > read:
                if (mended := as_collection(file, document)) == geojson:
                    raise ValueError(f"only {read} of its {len(features)} features were read")
                return mended
    return None


def _as_utf8(fields: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Decode the text again if all of it is valid UTF-8, which that of another encoding is hardly ever."""

    def again(value: Any) -> Any:
        return value.encode(_UNSTATED_ENCODING).decode() if isinstance(value, str) else value

    try:
        return {
            again(name): np.array(list(map(again, values)), object) if values.dtype == object else values
            for name, values in fields.items()
        }
    except UnicodeError:
        return fields


def _unpacked(file: str) -> str:
    """Return GDAL's address of a layer in a zip. By itself it finds only those at the top, and not in a folder."""
    if archives.holder(Path(file)):
        return archives.for_gdal(Path(file))
    listed = archives.files_under(Path(file)) if file.lower().endswith(".zip") else []
    layers = [path for path in listed if path.suffix.lower() in _PACKED_FORMATS]
    if all(path.parent == Path(file) and path.suffix.lower() == ".shp" for path in layers):
        return file
    if len(layers) > 1:
        raise InputError(f"{file}: holds {len(layers)} map files; name one, such as {layers[0]}")
    return archives.for_gdal(layers[0])


def _choose_layers(file: str, wanted: str, layers: Sequence[tuple[str, str | None]], polygons: bool) -> list[str]:
    names = [name for name, kind in layers if kind and not (polygons and ("Point" in kind or "Line" in kind))]
    names = names or [name for name, kind in layers if kind and "Line" in kind]  # they may be closed
    if not names:
        raise InputError(f"{file}: holds no {'polygons' if polygons else 'shapes'}; draw some, or name another file")
    drawn = [name for name in names if not (name.startswith(OUR_LAYER) or name in _OUR_OTHER_LAYERS)] or names
    if wanted in names:
        return [wanted]
    if not wanted and (len(drawn) == 1 or file.lower().endswith(_WHOLE_FILE_FORMATS)):
        return drawn
    raise InputError(f"{file}: has the layers {', '.join(names)}; name one, as in '{file}{LAYER_MARK}NAME'")


def _padded_bounds(points: Floats) -> Floats:
    low, high = points.min(0), points.max(0)
    return np.concatenate([low - (high - low) / 100, high + (high - low) / 100])

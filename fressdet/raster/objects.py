"""Pillow's images and xarray's arrays, as sources. An xarray is recognised by its attributes, without an import."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from rasterio.crs import CRS

from fressdet.errors import InputError, first_line
from fressdet.raster.axes import BANDS_FIRST, to_bands_first
from fressdet.raster.crs import WGS84, is_on_earth, parse_crs
from fressdet.raster.georeference import Georeference
from fressdet.raster.reoriented import EXIF_ORIENTATION, as_shown
from fressdet.raster.source import ArraySource, Source, StoredBand
from fressdet.raster.window import Window

_COLOURS = {"R": "red", "G": "green", "B": "blue", "A": "alpha"}
_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "I", "F", "I;16", "I;16L", "I;16B")
_ROW_NAMES = ("y", "lat", "latitude", "northing", "row", "rows", "line", "height")
_COL_NAMES = ("x", "lon", "longitude", "easting", "col", "cols", "column", "sample", "width")
_UNEVEN = 0.25  # of a pixel, by which a coordinate may lie off an even grid


def from_picture(picture: PIL.Image.Image, is_placed: bool) -> Source:
    """Wrap a picture. If the caller gives a transform (`is_placed`), its EXIF orientation is not applied."""
    name = getattr(picture, "filename", "") or "picture"
    try:
        picture.load()  # Pillow turns a TIFF as it loads, and then drops the tag
        orientation = picture.getexif().get(EXIF_ORIENTATION)
        if picture.mode not in _PLAIN_MODES or "transparency" in picture.info:
            picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be read ({first_line(error)}); open it again") from error
    source = ArraySource(np.atleast_3d(np.asarray(picture)).transpose(2, 0, 1), name)
    source.bands = tuple(
        band._replace(name=_COLOURS.get(letter, "gray"), alpha=letter == "A")
        for band, letter in zip(source.bands, picture.getbands(), strict=True)
    )
    source.is_bare_cube, source.has_geotransform = False, is_placed
    return as_shown(source, orientation)


def is_data_array(image: object) -> bool:
    return all(hasattr(image, name) for name in ("dims", "coords", "attrs", "isel", "dtype"))


class DataArraySource(Source):
    """An xarray DataArray. It is read a window at a time, so a lazy array stays lazy."""

    def __init__(self, array: Any, axes: str | None, crs: CRS | None) -> None:
        self.name = str(array.name or "DataArray")
        if array.dtype.kind not in "uif":
            raise InputError(f"{self.name}: holds {array.dtype}; give integers or real numbers")
        self._array = array = self._bands_first(array, axes)
        count, self.rows, self.cols = array.shape
        nodata = array.attrs.get("_FillValue", array.attrs.get("nodata"))
        self.bands = tuple(
            StoredBand(name, array.dtype.name, None if nodata is None else float(nodata), False, scaling)
            for name, scaling in zip(_band_names(array, count), _scalings(array, count), strict=True)
        )
        affine, crs = self._affine(array), crs or _crs(array)
        self.has_geotransform = affine is not None
        if affine and is_on_earth(crs):
            self.georeference = Georeference(self.name, crs, affine)

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        return list(np.asarray(self._array[:, *window.slices()][list(indices)]))

    def _bands_first(self, array: Any, axes: str | None) -> Any:
        spatial = [
            next((dim for dim in array.dims if str(dim).lower() in names), None) for names in (_ROW_NAMES, _COL_NAMES)
        ]
        if all(spatial):
            array = array.squeeze([dim for dim in array.dims if dim not in spatial and array.sizes[dim] == 1])
            array = array.transpose(..., *spatial)
        else:
            array = array.transpose(*(array.dims[axis] for axis in to_bands_first(axes or BANDS_FIRST, array.ndim)))
            self.is_bare_cube = array.ndim == 3
        if array.ndim not in (2, 3) or not array.size:
            raise InputError(f"{self.name}: has the dimensions {dict(array.sizes)}; select one image of band, y and x")
        return array if array.ndim == 3 else array.expand_dims("one band")

    def _affine(self, array: Any) -> tuple[float, ...] | None:
        """Find the transform from the coordinates, since a stored geotransform is stale once the array is sliced.

        A rotated grid has no such coordinates, and is left to `_rotated_affine`.
        """
        stored = next((c.attrs["GeoTransform"] for c in array.coords.values() if "GeoTransform" in c.attrs), None)
        numbers = [float(number) for number in stored.split()] if stored else None
        row_dim, col_dim = array.dims[1:]
        if row_dim not in array.coords or col_dim not in array.coords or (numbers and (numbers[2] or numbers[4])):
            return _rotated_affine(array, numbers)
        axes = []
        for dim, stored_step in ((col_dim, numbers and numbers[1]), (row_dim, numbers and numbers[5])):
            centres = np.asarray(array.coords[dim], np.float64)
            step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else stored_step
            if not step or np.abs((centres - centres[0]) / step - np.arange(len(centres))).max() > _UNEVEN:
                self.notes += (f"{self.name}: its {dim} is not evenly spaced, so boxes are in pixels; resample it",)
                return None
            axes.append((float(step), float(centres[0] - step / 2)))
        (across, left), (down, top) = axes
        return None if (across, left, down, top) == (1, 0, 1, 0) else (across, 0, left, 0, down, top)


def _rotated_affine(array: Any, stored: list[float] | None) -> tuple[float, ...] | None:
    """Use xc and yc, which rioxarray gives for every pixel of a rotated grid, or else the stored geotransform."""
    if "xc" in array.coords and "yc" in array.coords and min(array.shape[1:]) > 1:
        rows = []
        for name in ("xc", "yc"):
            (first, beside), (below, _) = np.asarray(array.coords[name].transpose(*array.dims[1:])[:2, :2]).tolist()
            rows += [beside - first, below - first, 2 * first - (beside + below) / 2]
        return tuple(rows)
    return tuple(stored[index] for index in (1, 2, 0, 4, 5, 3)) if stored else None


def _crs(array: Any) -> CRS | None:
    for attributes in (*(coordinate.attrs for coordinate in array.coords.values()), array.attrs):
        if stated := attributes.get("crs_wkt") or attributes.get("spatial_ref") or attributes.get("crs"):
            return parse_crs(stated)
    return WGS84 if str(array.dims[2]).lower() in ("lon", "longitude") else None


def _band_names(array: Any, count: int) -> list[str]:
    labels = np.atleast_1d(array.coords[array.dims[0]]).tolist() if array.dims[0] in array.coords else []
    if labels and all(isinstance(label, str) for label in labels):
        return labels
    # rioxarray lists the file's names, and leaves the list as it is when bands are selected by their numbers.
    names = np.atleast_1d(array.attrs.get("long_name", [])).tolist()
    return [str(name or "") for name in _for_selected_bands(names, labels, count, "")]


def _scalings(array: Any, count: int) -> list[tuple[float, float] | None]:
    if (array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)) != (1, 0):
        return [(1.0, 0.0)] * count  # xarray has applied them, so the values are already in the physical unit
    labels = np.atleast_1d(array.coords[array.dims[0]]).tolist() if array.dims[0] in array.coords else []
    scales, offsets = (
        _for_selected_bands(list(array.attrs.get(each, ())), labels, count, array.attrs.get(shared, default))
        for each, shared, default in (("scales", "scale_factor", 1), ("offsets", "add_offset", 0))
    )
    return [None if pair == (1, 0) else (float(pair[0]), float(pair[1])) for pair in zip(scales, offsets, strict=True)]


def _for_selected_bands(values: list[Any], labels: list[Any], count: int, default: Any) -> list[Any]:
    if labels and all(isinstance(label, int) and 1 <= label <= len(values) for label in labels):
        return [values[label - 1] for label in labels]
    return values if len(values) == count else [default] * count

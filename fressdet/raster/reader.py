"""Opens whatever a user names or passes as a `Source`. A file's content decides its format, never its extension."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from rasterio.io import DatasetReaderBase

from fressdet.errors import InputError, UsageError
from fressdet.files import is_gdal_address
from fressdet.raster.axes import AXIS_ORDERS as AXIS_ORDERS
from fressdet.raster.axes import BANDS_FIRST, to_bands_first
from fressdet.raster.crs import is_on_earth, parse_crs
from fressdet.raster.gdal import Guard
from fressdet.raster.gdal_files import open_gdal
from fressdet.raster.georeference import Georeference
from fressdet.raster.npy import NpySource
from fressdet.raster.objects import DataArraySource, from_picture, is_data_array
from fressdet.raster.paths import data_file
from fressdet.raster.sentinel2 import is_product, open_product
from fressdet.raster.source import ArraySource, Source
from fressdet.raster.stack import StackedSource
from fressdet.spelling import Spelling, current_spelling, option


class Shaped(Protocol):
    """An open rasterio dataset, or an xarray DataArray."""

    @property
    def shape(self) -> tuple[int, ...]: ...


Location = str | os.PathLike[str]
ImageLike = Location | NDArray[Any] | Sequence[Location] | PIL.Image.Image | Shaped

_ZIP_SIGNATURE = b"PK\x03\x04"


class Hints(NamedTuple):
    """What the caller states about an image, which overrules what its file says."""

    axes: str | None = None
    crs: object = None
    nodata: float | None = None
    wanted: Sequence[int | str] | None = None  # the bands to take from a Sentinel-2 product
    transform: object = None


def open_source(
    image: ImageLike,
    axes: str | None = None,
    crs: object = None,
    wanted: Sequence[int | str] | None = None,
    nodata: float | None = None,
) -> Source:
    """Open a path, an array, a dataset, a picture, or several paths whose bands follow one another."""
    return open_with(image, Hints(axes, crs, nodata, wanted))


def open_with(image: ImageLike, hints: Hints) -> Source:
    source: Source
    if isinstance(image, np.ndarray):
        source = ArraySource(image.transpose(to_bands_first(hints.axes or BANDS_FIRST, image.ndim)), "array")
    elif isinstance(image, PIL.Image.Image):
        source = from_picture(image, hints.transform is not None)
    elif isinstance(image, DatasetReaderBase):
        if image.closed:
            raise InputError(f"{image.name}: is closed; detect inside the block that opened it, or pass its path")
        source = open_gdal(image.name, image.name, hints.axes, parse_crs(hints.crs), borrowed=image)
    elif is_data_array(image):
        source = DataArraySource(image, hints.axes, parse_crs(hints.crs))
    else:
        return open_files([(path, path) for path in as_paths(image)], hints)
    return _completed(source, hints)


def as_paths(image: object) -> list[str]:
    paths = [image] if isinstance(image, str | os.PathLike) else image
    if not (isinstance(paths, Sequence) and paths and all(isinstance(path, str | os.PathLike) for path in paths)):
        raise UsageError(
            "an image is a path, a list of paths, a NumPy array, an open rasterio dataset, a DataArray or a PIL image, "
            f"not {type(image).__name__}"
        )
    return [os.fspath(path) for path in paths]


def absolute(files: Sequence[str]) -> tuple[str, ...]:
    """Return local paths in a form that does not depend on the working folder."""
    return tuple(os.path.abspath(file) if os.path.exists(file) else file for file in files)


def open_files(files: Sequence[tuple[str, str]], hints: Hints, guard: Guard | None = None) -> Source:
    """Stack files, each given as where it is and what messages call it."""
    with ExitStack() as on_failure:
        parts = []
        for location, name in files:
            parts.append(_open_file(location, name, hints, guard))
            on_failure.callback(parts[-1].close)
        source = parts[0] if len(parts) == 1 else StackedSource(parts, " + ".join(name for _, name in files))
        _completed(source, hints)
        on_failure.pop_all()
    return source


def _open_file(location: str, name: str, hints: Hints, guard: Guard | None) -> Source:
    path, start = data_file(Path(location)), b""
    if os.path.isfile(location):
        try:
            with path.open("rb") as stream:
                start = stream.read(len(np.lib.format.MAGIC_PREFIX))
        except OSError as error:
            raise InputError(f"{name}: {error.strerror}; check its permissions") from error
        if not start:
            raise InputError(f"{name}: is empty; copy it again")
        if start == np.lib.format.MAGIC_PREFIX:
            return NpySource(path, name, hints.axes)
    if os.path.exists(location):
        may_be_product = path.is_dir() or start.startswith(_ZIP_SIGNATURE) or path.suffix == ".xml"
        if may_be_product and not guard and is_product(path):
            return open_product(path, name, hints.wanted, parse_crs(hints.crs))
        location = str(path.absolute())  # a relative name may read as a URL or a driver's prefix
    elif not is_gdal_address(location):
        raise InputError(f"{name}: no such file; check the path")
    return open_gdal(location, name, hints.axes, parse_crs(hints.crs), guard)


def _completed(source: Source, hints: Hints) -> Source:
    """Apply the hints that are the same for every kind of image, and say which could not be used."""
    source.is_bare_cube &= hints.axes is None
    if hints.nodata is not None:
        source.bands = tuple(band._replace(nodata=hints.nodata) for band in source.bands)
    crs = parse_crs(hints.crs)
    if hints.transform is not None:
        affine, crs = _parse_transform(hints.transform), crs or (source.georeference and source.georeference.crs)
        source.has_geotransform = True
        source.georeference = Georeference(source.name, crs, affine) if is_on_earth(crs) else None
    if current_spelling() is Spelling.DATASET:  # labels count in pixels, and a dataset file takes no CRS
        return source
    if source.georeference is None and source.has_geotransform:
        source.notes += (
            f"{source.name}: has a geotransform but no CRS on the Earth, so boxes are in pixels; "
            f"give one with {option('crs')}",
        )
    elif source.georeference is None and crs:
        remedy = f"give {option('transform')} too" if source.name == "array" else "georeference it first"
        source.notes += (
            f"{source.name}: has no geotransform for {option('crs')} to go with, so boxes are in pixels; {remedy}",
        )
    elif source.georeference and source.georeference.polynomials and crs:
        source.notes += (f"{source.name}: is placed by RPCs, which are in WGS 84, so {option('crs')} was not used",)
    return source


def _parse_transform(given: Any) -> tuple[float, ...]:
    """Return an Affine's six numbers. A bare list of six is refused, since GDAL and rasterio order them differently."""
    try:
        matrix = np.array(list(given), np.float64).reshape(3, 3)
        if np.isfinite(matrix).all() and matrix[2].tolist() == [0, 0, 1] and np.linalg.det(matrix):
            return tuple(matrix[:2].ravel().tolist())
    except (TypeError, ValueError):
        pass
    raise UsageError(
        f"{option('transform')} must be an Affine that can be inverted, not {' '.join(repr(given).split())}; "
        "take a dataset's, or make one with rasterio.Affine or Affine.from_gdal"
    )

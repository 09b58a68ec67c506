"""From what a user names to a source. A file's content decides its format, never its extension."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.errors import CRSError

from fressdet.errors import InputError, UsageError, first_line
from fressdet.raster.gdal import Guard, open_gdal
from fressdet.raster.listing import data_file
from fressdet.raster.source import ArraySource, Source, StackedSource

Location = str | os.PathLike[str]
ImageLike = Location | NDArray[Any] | Sequence[Location]

AXIS_ORDERS = ("band,row,col", "row,col,band", "band,col,row")
_MODA_SHAPE = (8, 1200, 900)  # the paper's dataset puts the width first


def open_source(image: ImageLike, axes: str | None = None, crs: str | None = None) -> Source:
    """A path, an array, or several paths whose bands follow one another."""
    if isinstance(image, np.ndarray):
        return ArraySource(_reorder(image, axes or AXIS_ORDERS[0]), "array")
    if isinstance(image, str | os.PathLike):
        return open_file(os.fspath(image), os.fspath(image), axes, crs)
    if not (isinstance(image, Sequence) and image and all(isinstance(part, str | os.PathLike) for part in image)):
        raise UsageError(f"an image is a path, a NumPy array or a list of paths, not {type(image).__name__}")
    return open_files([(os.fspath(part), os.fspath(part)) for part in image], axes, crs)


def open_files(
    files: Sequence[tuple[str, str]], axes: str | None, crs: str | None, guard: Guard | None = None
) -> Source:
    """Stack files, each given as where it is and what messages call it."""
    with ExitStack() as on_failure:
        parts = []
        for location, name in files:
            parts.append(open_file(location, name, axes, crs, guard))
            on_failure.callback(parts[-1].close)
        source = parts[0] if len(parts) == 1 else StackedSource(parts, " + ".join(name for _, name in files))
        on_failure.pop_all()
    return source


def open_file(location: str, name: str, axes: str | None, crs: str | None, guard: Guard | None = None) -> Source:
    path = data_file(Path(location))
    if os.path.isfile(location):
        try:
            with path.open("rb") as stream:
                start = stream.read(len(np.lib.format.MAGIC_PREFIX))
        except OSError as error:
            raise InputError(f"{name}: {error.strerror}; check its permissions") from error
        if not start:
            raise InputError(f"{name}: is empty; copy it again")
        if start == np.lib.format.MAGIC_PREFIX:
            return _open_npy(path, name, axes)
        location = str(path.absolute())  # a relative name may read as a URL or a driver's prefix
    elif not (os.path.exists(location) or ":" in location or location.startswith("/vsi")):
        raise InputError(f"{name}: no such file; check the path")
    return open_gdal(location, name, parse_crs(crs), guard)


def parse_crs(text: str | None) -> CRS | None:
    """Codes and WKT only: GDAL would take other text for a file or an address, and open it."""
    if not text:
        return None
    try:
        with rasterio.Env():
            if code := re.fullmatch(r"([A-Za-z]+):(\d{1,9})", text):
                return CRS.from_authority(code[1].upper(), code[2])
            return CRS.from_wkt(text)
    except (CRSError, ValueError) as error:
        raise UsageError(f"crs must be a code such as EPSG:32633, or WKT, not {text!r}") from error


def _open_npy(path: Path, name: str, axes: str | None) -> Source:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # a damaged header fails in NumPy's parser in many ways
        raise InputError(
            f"{name}: not a whole .npy of numbers ({first_line(error)}); save it again with numpy.save"
        ) from error
    source = ArraySource(_reorder(array, order := axes or _guess_axes(array.shape)), name)
    if axes is None and array.ndim == 3:
        source.guessed_axes = order
        if order != AXIS_ORDERS[0]:
            source.notes = (f"{name}: took shape {array.shape} as {order}; state the order with --axes",)
    return source


def _guess_axes(shape: tuple[int, ...]) -> str:
    if shape == _MODA_SHAPE:
        return "band,col,row"
    return "row,col,band" if len(shape) == 3 and shape[2] < min(shape[:2]) else "band,row,col"


def check_axes(axes: str | None) -> None:
    if axes is not None and axes not in AXIS_ORDERS:
        raise UsageError(f"axes must be {' or '.join(AXIS_ORDERS)}, not {axes!r}")


def _reorder(array: NDArray[Any], axes: str) -> NDArray[Any]:
    stored = [axis for axis in axes.split(",") if array.ndim == 3 or axis != "band"]
    if array.ndim != len(stored):
        return array  # its source says what is wrong
    return array.transpose([stored.index(axis) for axis in ("band", "row", "col") if axis in stored])

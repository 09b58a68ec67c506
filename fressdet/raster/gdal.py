"""Whatever GDAL opens, as a source."""

import itertools
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from fressdet.errors import InputError, first_line
from fressdet.raster.georeference import read_georeference
from fressdet.raster.source import Mask, Source, StackedSource, StoredBand
from fressdet.raster.window import Window
from fressdet.threads import usable_cpus

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # the output says when it is in pixels

# By default GDAL fills in what a cut JPEG, PNG or raw file lacks, and reports success.
_STRICT = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "RAW_CHECK_FILE_SIZE": "YES",
}
# An untrusted file is read alone: no sidecar, overview or mask file is looked for.
_ALONE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
_CACHE_BYTES = (64 << 20, 384 << 20)
_MOST_DECODERS = 8
_TILE_ROWS = 1700


class Guard(NamedTuple):
    """Limits for a file that is not trusted."""

    drivers: Sequence[str]
    pages: int


class GdalSource(Source):
    def __init__(self, location: str, name: str, crs: CRS | None, guard: Guard | None) -> None:
        self.name, self._location = name, location
        self._options: dict[str, Any] = _STRICT | (_ALONE if guard else {})
        if "GDAL_NUM_THREADS" not in os.environ:  # one decoding thread would leave the other cores waiting
            self._options["GDAL_NUM_THREADS"] = str(min(usable_cpus(), _MOST_DECODERS))
        with self._reporting("cannot be opened as an image"):
            self.dataset = (
                rasterio.DatasetReader(location, driver=list(guard.drivers)) if guard else rasterio.open(location)
            )
            self.georeference = read_georeference(self.dataset, name, crs)
            self._describe()
        if "GDAL_CACHEMAX" not in os.environ:
            self._options["GDAL_CACHEMAX"] = self._cache_bytes()

    def _cache_bytes(self) -> int:
        """GDAL would keep blocks up to 5% of the machine's memory. A striped file needs a row of tiles' worth."""
        striped = self.bands and self.dataset.block_shapes[0][1] >= self.cols
        row_of_tiles = _TILE_ROWS * self.cols * sum(np.dtype(dtype).itemsize for dtype in self.dataset.dtypes)
        return int(np.clip(row_of_tiles if striped else 0, *_CACHE_BYTES))

    def _describe(self) -> None:
        dataset = self.dataset
        self.rows, self.cols = dataset.height, dataset.width
        if any("complex" in dtype for dtype in dataset.dtypes):
            raise InputError(f"{self.name}: holds complex numbers; convert it to amplitude first")
        if self.georeference is None and not dataset.transform.is_identity:
            self.notes = (
                f"{self.name}: has a geotransform but no CRS on the Earth, so boxes are in pixels; give one with --crs",
            )
        self.bands = tuple(
            StoredBand(
                text or ("" if colour == ColorInterp.undefined else colour.name),
                dtype,
                nodata,
                colour == ColorInterp.alpha,
            )
            for text, colour, dtype, nodata in zip(
                dataset.descriptions, dataset.colorinterp, dataset.dtypes, dataset.nodatavals, strict=True
            )
        )
        self._has_mask = dataset.count > 0 and dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
        self._palette = None
        if self.bands:
            together = dataset.count if dataset.profile.get("interleave") == "pixel" else 1
            self.block_bytes = math.prod(dataset.block_shapes[0]) * together * np.dtype(dataset.dtypes[0]).itemsize
        if dataset.colorinterp == (ColorInterp.palette,):
            self._palette = np.zeros((4, np.iinfo(dataset.dtypes[0]).max + 1), np.uint8)
            for index, colour in dataset.colormap(1).items():
                self._palette[:, index] = colour
            self.bands = tuple(StoredBand(colour, "uint8") for colour in ("red", "green", "blue"))
        if dataset.driver == "ENVI":
            self._check_raw_length()

    def _check_raw_length(self) -> None:
        """GDAL takes a short ENVI file for a sparse one, and reads zeros."""
        dataset = self.dataset
        header = dataset.tags(ns="ENVI")
        needed = dataset.count * self.rows * self.cols * np.dtype(dataset.dtypes[0]).itemsize
        needed += int(header.get("header_offset", 0))
        data = Path(self._location)
        if data.is_file() and header.get("file_compression", "0") == "0" and data.stat().st_size < needed:
            raise InputError(
                f"{self.name}: has {data.stat().st_size} of the {needed} bytes that its header promises; copy it again"
            )

    @contextmanager
    def _reporting(self, failure: str) -> Iterator[None]:
        try:
            with rasterio.Env(**self._options):
                yield
        except (RasterioError, CPLE_BaseError, UnicodeError) as error:
            cause = first_line(error.__cause__ or error).replace(self._location, self.name)
            raise InputError(f"{self.name}: {failure} ({cause}); check that it is a whole raster file") from error

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        with self._reporting("cannot be read"):
            if self._palette is not None:
                entries = self.dataset.read(1, window=_gdal_window(window))
                return [self._palette[index][entries] for index in indices]
            if len(set(self.dataset.dtypes)) > 1:
                return [self.dataset.read(index + 1, window=_gdal_window(window)) for index in indices]
            return list(self.dataset.read([index + 1 for index in indices], window=_gdal_window(window)))

    def masked(self, window: Window) -> Mask | None:
        with self._reporting("cannot be read"):
            if self._palette is not None and not self._has_mask:
                return np.asarray(self._palette[3][self.dataset.read(1, window=_gdal_window(window))] == 0)
            return self.dataset.read_masks(1, window=_gdal_window(window)) == 0 if self._has_mask else None

    def is_hole(self, indices: Sequence[int], window: Window) -> bool:
        if self.dataset.driver != "GTiff":
            return False
        rows, cols = self.dataset.block_shapes[0]
        down = range(window.top // rows, (window.top + window.rows - 1) // rows + 1)
        across = range(window.left // cols, (window.left + window.cols - 1) // cols + 1)
        separate = self.dataset.count > 1 and self.dataset.profile.get("interleave") == "band"
        with self._reporting("cannot be read"):
            return not any(
                self.dataset.get_tag_item(f"BLOCK_OFFSET_{x}_{y}", "TIFF", bidx=index + 1)
                for index, y, x in itertools.product(indices if separate else [0], down, across)
            )

    def files(self) -> list[str]:
        with self._reporting("cannot be read"):
            return list(self.dataset.files)

    def close(self) -> None:
        self.dataset.close()


def open_gdal(location: str, name: str, crs: CRS | None, guard: Guard | None) -> Source:
    source = GdalSource(location, name, crs, guard)
    with source._reporting("cannot be opened as an image"):
        pages = [page for key, page in source.dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    if source.dataset.driver == "GTiff" and len(pages) > 1:
        # GDAL shows the first page alone, and a cube is often stored a band a page.
        source.close()
        if guard and len(pages) > guard.pages:
            raise InputError(
                f"{name}: has {len(pages)} pages, and the limit is {guard.pages} bands; send only the model's"
            )
        names = (f"GTIFF_DIR:{number}:{location}" for number in sorted(int(page.split(":")[1]) for page in pages))
        return StackedSource(
            [GdalSource(page, f"{name} page {number}", crs, guard) for number, page in enumerate(names, 1)], name
        )
    if not source.bands:
        source.close()
        raise InputError(f"{name}: holds no raster of its own; name one of its subdatasets, as gdalinfo lists them")
    return source


def _gdal_window(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.top + window.rows), (window.left, window.left + window.cols)

"""One GDAL dataset, as a source."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.env import get_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from fressdet.errors import InputError, Notice, first_line, silencing
from fressdet.raster import buffers
from fressdet.raster.georeferencing.georeference import read_georeference
from fressdet.raster.sources.blocks import SharedBlocks
from fressdet.raster.sources.gdal_bands import read_bands, read_xmp
from fressdet.raster.sources.gdal_settings import CACHE_BYTES, jpeg_quirk, reading
from fressdet.raster.sources.source import Mask, Source, StoredBand, as_real
from fressdet.raster.window import Window
from fressdet.spelling import without_secrets

_CUBE_DRIVERS = ("HDF5Image", "HDF4Image", "netCDF", "Zarr")
_IN_ARCHIVE = re.compile(r"^/vsi(?:zip|tar)/\{(.*)\}/.*")
_PHOTO_DRIVERS = ("JPEG", "GTiff", "PNG", "WEBP")
_STREAM_DRIVERS = ("PNG", "JPEG", "GIF", "BIGGIF", "WEBP")  # a row is reached only through all the rows above it


class Guard(NamedTuple):
    """Limits for a file that is not trusted."""

    drivers: Sequence[str]
    pages: int


class GdalSource(Source):
    """A file that GDAL reads. A read after `close` opens it again. A `borrowed` dataset is the caller's to close."""

    def __init__(
        self, location: str, name: str, crs: CRS | None = None, guard: Guard | None = None, borrowed: Any = None
    ) -> None:
        self.name, self._location, self._guard = name, location, guard
        self._dataset, self._is_borrowed = borrowed, borrowed is not None
        self._shared: SharedBlocks | None = None
        self._cached_bytes, self._is_lenient = 0, False
        with self.opened("cannot be opened as an image") as dataset:
            self.driver: str = dataset.driver
            self.rows, self.cols = dataset.height, dataset.width
            self.georeference = read_georeference(dataset, name, crs)
            self.has_geotransform = not dataset.transform.is_identity
            self._describe_bands(dataset)
            if self.bands:
                self._describe_blocks(dataset)
        self.is_bare_cube = self.driver in _CUBE_DRIVERS and not self.has_geotransform and len(self.bands) > 1

    @contextmanager
    def opened(self, failure: str = "cannot be read") -> Iterator[Any]:
        """Give the dataset. GDAL's errors inside become one line of ours."""
        try:
            # The output says when it is in pixels, so that needs no warning.
            with reading(self._guard is None, self._is_lenient), silencing(NotGeoreferencedWarning):
                if self._dataset is None and self._guard:
                    self._dataset = rasterio.DatasetReader(self._location, driver=list(self._guard.drivers))
                elif self._dataset is None:
                    self._dataset = rasterio.open(self._location)
                yield self._dataset
        except (RasterioError, CPLE_BaseError, UnicodeError) as error:
            cause = without_secrets(first_line(error.__cause__ or error).replace(self._location, self.name))
            lacks_codec = "codec" in cause.lower() or "Decompressor" in cause
            remedy = (
                "save it again as a GeoTIFF with DEFLATE" if lacks_codec else "check that it is a whole raster file"
            )
            raise InputError(f"{self.name}: {failure} ({cause}); {remedy}") from error

    def _describe_bands(self, dataset: Any) -> None:
        self.bands = read_bands(dataset)
        # NumPy has no complex integers, so GDAL converts those.
        self._dtypes = tuple("complex64" if dtype == "complex_int16" else dtype for dtype in dataset.dtypes)
        self._has_mask = dataset.count > 0 and dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
        self._palette = None
        if dataset.colorinterp == (ColorInterp.palette,):
            self._palette = np.zeros((4, np.iinfo(dataset.dtypes[0]).max + 1), np.uint8)
            for index, colour in dataset.colormap(1).items():
                self._palette[:, index] = colour
            self.bands = tuple(StoredBand(colour, "uint8") for colour in ("red", "green", "blue"))

    def _describe_blocks(self, dataset: Any) -> None:
        self._block: tuple[int, int] = dataset.block_shapes[0]
        self._bands_apart = dataset.interleaving != Interleaving.pixel
        self._pixel_bytes = np.dtype(self._dtypes[0]).itemsize
        self.block_bytes = math.prod(self._block) * (1 if self._bands_apart else dataset.count) * self._pixel_bytes
        is_tiff = self.driver == "GTiff" and dataset.mode == "r"
        # GDAL shows one tall strip as a block for each row, and then finds no offset for any block but the first.
        one_strip = (
            is_tiff
            and self._block[0] == 1
            and _is_stored(dataset, 0, 0, 0)
            and not _is_stored(dataset, 0, min(dataset.count, self.rows - 1), 0)
        )
        self._may_be_sparse = is_tiff and not one_strip
        self._is_stream = one_strip or self.driver in _STREAM_DRIVERS
        if self.driver == "ENVI":
            self._check_raw_length(dataset)

    def _check_raw_length(self, dataset: Any) -> None:
        """Refuse a truncated ENVI file, which GDAL would take for a sparse one and fill with zeros."""
        header = dataset.tags(ns="ENVI")
        needed = dataset.count * self.rows * self.cols * self._pixel_bytes + int(header.get("header_offset", 0))
        data = Path(self._location)
        if data.is_file() and header.get("file_compression", "0") == "0" and data.stat().st_size < needed:
            raise InputError(
                f"{self.name}: has {data.stat().st_size} of the {needed} bytes that its header promises; copy it again"
            )

    def expect(self, windows: Sequence[Window]) -> None:
        whole = Window(0, 0, self.rows, self.cols)
        self._shared = SharedBlocks(whole, self._block, windows) if len(windows) > 1 else None

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        if self._palette is not None:
            entries = self._read_together([0], window)[0]
            return [self._palette[index][entries] for index in indices]
        if len(set(self._dtypes)) > 1:
            return [self._decode([index], window)[0] for index in indices]
        return cast(Sequence[NDArray[Any]], self._read_together(list(indices), window))

    def _read_together(self, indices: list[int], window: Window) -> NDArray[Any]:
        if self._shared and self._shared.expects(window):
            dtype = "float32" if "complex" in self._dtypes[0] else self._dtypes[0]
            return self._shared.read(window, indices, dtype, lambda run: self._decode(indices, run))
        return self._decode(indices, window)

    def _decode(self, indices: Sequence[int], window: Window) -> NDArray[Any]:
        pixels = buffers.empty((len(indices), window.rows, window.cols), self._dtypes[indices[0]])
        try:
            with self.opened() as dataset:
                dataset.read([index + 1 for index in indices], pixels, window=_gdal_window(window))
        except InputError as error:
            if self._is_lenient or self._is_borrowed or not (quirk := jpeg_quirk(str(error), self._location)):
                raise
            self._release()
            self._is_lenient = True
            self.notes += (Notice("odd_jpeg", f"{self.name}: was read as viewers read it, despite {quirk}"),)
            return self._decode(indices, window)
        self._cached_bytes += pixels[0].nbytes * (len(indices) if self._bands_apart else len(self._dtypes))
        # The size of GDAL's cache is the application's choice. Closing the file empties our share of it.
        if self._cached_bytes > CACHE_BYTES and not self._is_stream and get_gdal_config("GDAL_CACHEMAX") > CACHE_BYTES:
            self._release()
        return as_real(pixels)

    def masked(self, window: Window) -> Mask | None:
        if self._has_mask:
            with self.opened() as dataset:
                return np.asarray(dataset.read_masks(1, window=_gdal_window(window)) == 0)
        if self._palette is not None and not self._palette[3].all():
            return np.asarray(self._palette[3][self._decode([0], window)[0]] == 0)
        return None

    def is_hole(self, indices: Sequence[int], window: Window) -> bool:
        if not self._may_be_sparse:
            return False
        rows, cols = self._block
        down = range(window.top // rows, (window.bottom - 1) // rows + 1)
        across = range(window.left // cols, (window.right - 1) // cols + 1)
        planes = indices if self._bands_apart and self._palette is None else [0]
        with self.opened() as dataset:
            return not any(_is_stored(dataset, *block) for block in itertools.product(planes, down, across))

    def camera_tags(self) -> Mapping[str, str]:
        if self.driver not in _PHOTO_DRIVERS:
            return {}
        with self.opened() as dataset:
            items = dataset.tags() | dataset.tags(ns="EXIF")
            packet = read_xmp(dataset)
        tags = {key: text for key, text in items.items() if key.startswith("EXIF_")}
        return tags | {"xml:XMP": packet} if packet else tags

    def files(self) -> list[str]:
        if self._guard:  # to list them, GDAL would open whatever the file names as its overviews
            return []
        with self.opened() as dataset:
            return [_IN_ARCHIVE.sub(r"\1", file) for file in dataset.files if not file.startswith("<VRT")]

    def close(self) -> None:
        self._shared = None
        self._release()

    def _release(self) -> None:
        self._cached_bytes = 0
        if self._dataset is not None and not self._is_borrowed:
            self._dataset.close()
            self._dataset = None


def _is_stored(dataset: Any, index: int, row: int, col: int) -> bool:
    return bool(dataset.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", bidx=index + 1))


def _gdal_window(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.bottom), (window.left, window.right)

"""Keeps decoded pixels between crops, in bounded memory. What it returns never depends on what it holds."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.data.sample import Sample
from fressdet.errors import InputError
from fressdet.host.threads import usable_memory
from fressdet.raster.bands.choice import BandChoice
from fressdet.raster.image import Image
from fressdet.raster.sources.source import Mask, Source, StoredBand
from fressdet.raster.window import Window

_MOST_BYTES = 256 << 20
_SMALL_IMAGES_MEMORY_SHARE = 0.25  # a miss there costs a whole image, and not a few blocks
_MOST_OPEN_FILES = 8
_BLOCK = 128
_SMALL_IMAGE = 1 << 21  # values in an image that is one block, since a JPEG or a PNG decodes from its start anyway


class Block(NamedTuple):
    window: Window
    pixels: NDArray[Any]  # (bands, rows, cols), in the narrowest type that holds them exactly
    void: Mask | None

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes + (0 if self.void is None else self.void.nbytes)


class PixelCache:
    """The blocks that were used last, as the model sees them: bands chosen, units converted, held-out ground void."""

    def __init__(self, reflectance: float | None, most_bytes: int = _MOST_BYTES) -> None:
        self._reflectance, self._room = reflectance, most_bytes
        self._blocks: OrderedDict[tuple[Sample, Window], Block] = OrderedDict()
        self._open: OrderedDict[Sample, tuple[Image, ExitStack]] = OrderedDict()

    def image(self, sample: Sample, zoom: float) -> Image:
        return Image(_CachedSource(self, sample), BandChoice(tuple(range(len(sample.choice.data))), ()), zoom)

    def blocks_under(self, sample: Sample, window: Window) -> list[Block]:
        places = list(_block_windows(sample, window))
        if missing := [place for place in places if (sample, place) not in self._blocks]:
            self._load(sample, missing)
        blocks = [self._blocks[sample, place] for place in places]
        for place in places:
            self._blocks.move_to_end((sample, place))
        while self._room < 0:
            self._room += self._blocks.popitem(last=False)[1].nbytes
        return blocks

    def share_among(self, forks: int, samples: Sequence[Sample]) -> None:
        """Decode the small images that fit now, so that forked processes read one copy. They divide the room left."""
        for sample in filter(_is_small, samples):
            if self._room < _SMALL_IMAGE * np.dtype(np.float32).itemsize:
                break
            self.blocks_under(sample, Window(0, 0, sample.rows, sample.cols))
        self._room //= forks
        self.close()  # an open file has one position, which they would all move

    def close(self) -> None:
        while self._open:
            with suppress(InputError):  # a file that changes after its last read has done no harm
                self._close_oldest()

    def _load(self, sample: Sample, places: list[Window]) -> None:
        """In one read, since a striped or compressed file would decode the same rows for each block."""
        around = Window.around(places)
        pixels = sample.visible_pixels(self._opened(sample), around)
        for place in places:
            self._blocks[sample, place] = block = _packed(place, pixels[:, *place.slices(around.top, around.left)])
            self._room -= block.nbytes

    def _opened(self, sample: Sample) -> Image:
        if sample not in self._open:
            if len(self._open) == _MOST_OPEN_FILES:
                self._close_oldest()
            closer = ExitStack()
            self._open[sample] = closer.enter_context(sample.open(reflectance=self._reflectance)), closer
        self._open.move_to_end(sample)
        return self._open[sample][0]

    def _close_oldest(self) -> None:
        _, (_, closer) = self._open.popitem(last=False)
        closer.close()


class _CachedSource(Source):
    def __init__(self, cache: PixelCache, sample: Sample) -> None:
        self._cache, self._sample = cache, sample
        self.name, self.rows, self.cols = str(sample.files[0]), sample.rows, sample.cols
        self.bands = (StoredBand("", "float32"),) * len(sample.choice.data)

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        """Nodata is NaN."""
        pixels = np.empty((len(self.bands), window.rows, window.cols), np.float32)
        for block in self._cache.blocks_under(self._sample, window):
            shared = block.window & window
            inside = shared.slices(block.window.top, block.window.left)
            target = pixels[:, *shared.slices(window.top, window.left)]
            target[:] = block.pixels[:, *inside]
            if block.void is not None:
                target[:, block.void[inside]] = np.nan
        return [pixels[index] for index in indices]


def cache_limit(samples: Sequence[Sample]) -> int:
    """Return how many bytes a cache of these samples may hold."""
    share = _SMALL_IMAGES_MEMORY_SHARE * all(map(_is_small, samples))
    return max(int(share * usable_memory()), _MOST_BYTES)


def _is_small(sample: Sample) -> bool:
    return sample.rows * sample.cols * len(sample.choice.data) <= _SMALL_IMAGE


def _block_windows(sample: Sample, window: Window) -> Iterator[Window]:
    if _is_small(sample):
        yield Window(0, 0, sample.rows, sample.cols)
        return
    tops = range(window.top // _BLOCK * _BLOCK, window.bottom, _BLOCK)
    lefts = range(window.left // _BLOCK * _BLOCK, window.right, _BLOCK)
    for top, left in product(tops, lefts):
        yield Window(top, left, _BLOCK, _BLOCK).within(sample.rows, sample.cols)


def _packed(window: Window, pixels: NDArray[np.float32]) -> Block:
    void = np.asarray(np.isnan(pixels).all(0))
    known = np.where(void, 0, pixels) if void.any() else pixels
    for dtype in (np.uint8, np.uint16, np.int16):
        with np.errstate(invalid="ignore"):  # what does not fit fails the comparison
            narrow = known.astype(dtype)
        if np.array_equal(narrow, known):
            return Block(window, narrow, void if void.any() else None)
    return Block(window, pixels.copy(), None)

"""Which stored bands a model gets, and which are only masks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fressdet.errors import InputError
from fressdet.raster.source import ArraySource, Source
from fressdet.raster.window import Window

# Mean difference between the channels, over their deviation. JPEG fringes on grey radar scenes
# reach 0.15, and the dullest colour photographs tried start near 0.3.
_GREY_SPREAD = 0.2
_SAMPLE_SIZE = 1024


class BandChoice(NamedTuple):
    """Indices count from 0."""

    data: tuple[int, ...]
    alpha: tuple[int, ...]
    notes: tuple[str, ...] = ()


def choose_bands(
    source: Source, count: int | None, requested: Sequence[int | str] | None = None, merge_grey: bool = False
) -> BandChoice:
    """`count` is what the model takes. None takes all but the masks, and with `merge_grey` one of three alike."""
    alpha = tuple(index for index, band in enumerate(source.bands) if band.alpha)
    if requested:
        data = tuple(_find(source, band) for band in requested)
        if count is not None and len(data) != count:
            raise InputError(
                f"{source.name}: --bands names {len(data)} bands, and the model takes {count}; name {count}"
            )
        return BandChoice(data, tuple(index for index in alpha if index not in data and _is_opacity(source, index)))
    masks = tuple(index for index in alpha if _is_opacity(source, index))
    if len(source.bands) == count:
        doubt = f"{source.name}: its alpha band looks like a mask, yet was read as data; check the bands"
        return BandChoice(tuple(range(count)), (), (doubt,) if masks else ())
    choice = BandChoice(tuple(index for index in range(len(source.bands)) if index not in masks), masks)
    if len(choice.data) == count or not (count or merge_grey):
        return choice
    if len(source.bands) - len(alpha) == count:
        kept = tuple(index for index in choice.data if index not in alpha)
        return BandChoice(
            kept,
            masks,
            (f"{source.name}: left out the band tagged alpha, which does not look like a mask; choose with --bands",),
        )
    choice = _without_grey_copies(source, choice)
    if count is not None and len(choice.data) != count:
        if source.cols == count < len(source.bands) and isinstance(source, ArraySource):
            raise InputError(
                f"{source.name}: has {len(source.bands)} bands of {count} columns; if bands come last, "
                "give --axes row,col,band"
            )
        example = ",".join(str(number % len(source.bands) + 1) for number in range(count))
        raise InputError(
            f"{source.name}: has {len(source.bands)} band{'s' * (len(source.bands) > 1)}, and the model takes {count}; "
            f"choose them with --bands, such as --bands {example}"
        )
    return choice


def _find(source: Source, band: int | str) -> int:
    text = str(band).strip()
    names = [stored.name.casefold() for stored in source.bands]
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    if text and not text.isdecimal() and names.count(text.casefold()) == 1:
        return names.index(text.casefold())
    named = ", ".join(stored.name for stored in source.bands[:16] if stored.name)
    raise InputError(
        f"{source.name}: has no single band {text!r}; give --bands numbers from 1 to {len(names)}"
        + (f", or names from {named}" if named else "")
    )


def sample_pixels(source: Source, indices: Sequence[int]) -> np.ndarray:
    """Pixels from the centre and the corners, shaped (bands, pixels)."""
    rows, cols = min(source.rows, _SAMPLE_SIZE), min(source.cols, _SAMPLE_SIZE)
    down, across = source.rows - rows, source.cols - cols
    origins = sorted({(down // 2, across // 2), (0, 0), (0, across), (down, 0), (down, across)})
    step = 1 if len(origins) == 1 else 3
    pieces = [np.stack(source.read(indices, Window(*origin, rows, cols)))[:, ::step, ::step] for origin in origins]
    return np.concatenate([piece.reshape(len(indices), -1) for piece in pieces], axis=1).astype(np.float32)


def _is_opacity(source: Source, index: int) -> bool:
    """A real alpha is nearly all clear or opaque. Near-infrared under that tag is not."""
    values = sample_pixels(source, [index])
    return bool(((values == 0) | (values == values.max())).mean() > 0.9)


def _without_grey_copies(source: Source, choice: BandChoice) -> BandChoice:
    data: list[int] = []
    notes = []
    start = 0
    for part in source.parts():
        own = [index for index in choice.data if start <= index < start + len(part.bands)]
        start += len(part.bands)
        if len(own) == 3:
            values = np.nan_to_num(sample_pixels(source, own), posinf=0, neginf=0).astype(np.float64)
            spread = np.ptp(values, axis=0).mean()
            if spread <= _GREY_SPREAD * values.std():
                own = own[:1]
                if spread > 0:
                    notes.append(
                        f"{part.name}: is nearly grey, so its first band was read; choose another with --bands"
                    )
        data += own
    return BandChoice(tuple(data), choice.alpha, tuple(notes))

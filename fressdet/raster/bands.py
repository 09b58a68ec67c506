"""Which stored bands a model gets, and which are only masks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fressdet.errors import InputError
from fressdet.raster.axes import BANDS_LAST
from fressdet.raster.band_names import contradicts, match_names, meaning, same_band
from fressdet.raster.source import Source
from fressdet.raster.window import Window
from fressdet.spelling import option

# Mean difference between the channels, over their deviation. JPEG fringes on grey radar scenes
# reach 0.15, and the dullest colour photographs tried start near 0.3.
_GREY_SPREAD = 0.2
_SAMPLE_SIZE = 1024


class BandChoice(NamedTuple):
    """The stored bands that a model gets, and those that are masks. Indices count from 0."""

    data: tuple[int, ...]
    alpha: tuple[int, ...]
    notes: tuple[str, ...] = ()


def choose_bands(
    source: Source,
    count: int | None,
    requested: Sequence[int | str] | None = None,
    merge_grey: bool = False,
    names: Sequence[str] | None = None,
) -> BandChoice:
    """Choose the bands to read, and note what looks wrong with them.

    Args:
        source: The image.
        count: How many the model takes. None takes all but the masks.
        requested: The user's own choice, by number from 1 or by name.
        merge_grey: With no count, take one of three bands that are alike.
        names: The model's names for its bands, to compare with the image's.

    Raises:
        InputError: The image has no such bands.
    """
    if requested is not None and len(requested):
        choice = _as_requested(source, count, requested)
        # The file's band names may be GDAL's defaults, so we trust the user's choice, unless it repeats a band.
        doubts = _name_doubts(source, choice, names) if len(set(choice.data)) < len(choice.data) else []
    else:
        choice = _by_count(source, count, merge_grey, names)
        if count is not None and len(choice.data) != count:
            raise InputError(_wrong_count(source, choice, count, names))
        doubts = _name_doubts(source, choice, names)
    if source.is_bare_cube and source.looks_bands_last() and len(source.bands) != count:
        doubts.append(_bands_last(source))
    return choice._replace(notes=(*choice.notes, *doubts))


def _as_requested(source: Source, count: int | None, requested: Sequence[int | str]) -> BandChoice:
    data = tuple(_find(source, band) for band in requested)
    if count is not None and len(data) != count:
        raise InputError(
            f"{source.name}: {option('bands')} names {len(data)} bands, and the model takes {count}; name {count}"
        )
    tagged = (index for index, band in enumerate(source.bands) if band.alpha and index not in data)
    return BandChoice(data, tuple(index for index in tagged if _is_opacity(source, index)))


def _by_count(source: Source, count: int | None, merge_grey: bool, names: Sequence[str] | None) -> BandChoice:
    alpha = tuple(index for index, band in enumerate(source.bands) if band.alpha)
    masks = tuple(index for index in alpha if _is_opacity(source, index))
    if len(source.bands) == count:
        lost = _is_missing([names[index] for index in masks]) if names and masks else "a band is missing"
        doubt = f"{source.name}: its alpha band looks like a mask, yet was read as data; if it is a mask, {lost}"
        return BandChoice(tuple(range(count)), (), (doubt,) if masks else ())
    choice = BandChoice(tuple(index for index in range(len(source.bands)) if index not in masks), masks)
    if len(choice.data) == count or not (count or merge_grey):
        return choice
    if len(source.bands) - len(alpha) == count:
        doubt = (
            f"{source.name}: left out the band tagged alpha, which does not look like a mask; "
            f"choose with {option('bands')}"
        )
        return BandChoice(tuple(index for index in choice.data if index not in alpha), masks, (doubt,))
    return _without_grey_copies(source, choice, count)


def _wrong_count(source: Source, choice: BandChoice, count: int, names: Sequence[str] | None) -> str:
    stored = len(source.bands)
    counts = f"{source.name}: has {stored} band{'s' * (stored > 1)}, and the model takes {count}"
    if source.looks_bands_last() or (source.is_bare_cube and source.cols == count < stored):
        return _bands_last(source)
    candidates = [index for index in range(stored) if index not in choice.alpha]
    places = match_names([source.bands[index].name for index in candidates], names or ())
    if names and None not in places:
        return f"{counts}; choose them with {_advice(source, [candidates[place or 0] for place in places], names)}"
    missing = [name for name, place in zip(names or (), places, strict=True) if place is None]
    all_known = all(contradicts(source.bands[index].name, name) for index in candidates for name in missing)
    if len(candidates) >= count and not (missing and all_known):
        order = f" ({', '.join(names)})" if names and count > 1 else ""
        return f"{counts}{order}; choose {'them' if count > 1 else 'it'} with {option('bands')}"
    lack = _is_missing(missing) if missing and (all_known or len(missing) < count) else "some bands are missing"
    return (
        f"{counts}; {lack}, and cannot be chosen with {option('bands')}; "
        "add a file that holds what is missing, or use a model of these bands"
    )


def _name_doubts(source: Source, choice: BandChoice, names: Sequence[str] | None) -> list[str]:
    if not names:
        return []
    given = [source.bands[index].name for index in choice.data]
    places = match_names(given, names)
    in_order = all(place in (None, position) for position, place in enumerate(places))
    if in_order and not any(map(contradicts, given, names)):
        return []
    shown = ", ".join(name or "unnamed" for name in given)
    both = f"{source.name}: its bands are {shown}, and the model takes {', '.join(names)}"
    if None not in places:
        return [f"{both}; reorder them with {_advice(source, [choice.data[place or 0] for place in places], names)}"]
    lost = [name for name, place in zip(names, places, strict=True) if place is None]
    if not all(map(meaning, given)):
        return [f"{both}; if those names are right, put them in order with {option('bands')}"]
    lost = [name for name in lost if not any(same_band(name, other) for other in given)]
    return [f"{both}; {_is_missing(lost)}, so expect poor results, or use a model of these bands"]


def _is_missing(names: Sequence[str]) -> str:
    return f"the {names[0]} band is missing" if len(names) == 1 else f"the bands {', '.join(names)} are missing"


def _advice(source: Source, indices: Sequence[int], names: Sequence[str]) -> str:
    same_words = [source.bands[index].name for index in indices] == list(names)
    return option("bands", list(names) if same_words else [index + 1 for index in indices])


def _bands_last(source: Source) -> str:
    return (
        f"{source.name}: has {len(source.bands)} bands of only {source.cols} columns; "
        f"if its bands come last, give {option('axes', BANDS_LAST)}"
    )


def _find(source: Source, band: int | str) -> int:
    text = str(band).strip()
    names = [stored.name for stored in source.bands]
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    if text and not text.isdecimal():
        exact = [index for index, name in enumerate(names) if name.casefold() == text.casefold()]
        matches = exact or [index for index, name in enumerate(names) if same_band(name, text)]
        if len(matches) == 1:
            return matches[0]
    named = ", ".join(filter(None, names[:16]))
    raise InputError(
        f"{source.name}: has no single band {text!r}; give {option('bands')} numbers from 1 to {len(names)}"
        + (f", or names from {named}" if named else "")
    )


def sample_pixels(source: Source, indices: Sequence[int]) -> np.ndarray:
    """Return pixels from the centre and the corners, shaped (bands, pixels)."""
    rows, cols = min(source.rows, _SAMPLE_SIZE), min(source.cols, _SAMPLE_SIZE)
    down, across = source.rows - rows, source.cols - cols
    origins = sorted({(down // 2, across // 2), (0, 0), (0, across), (down, 0), (down, across)})
    step = 1 if len(origins) == 1 else 3
    pieces, failure = [], None
    for origin in origins:
        try:
            pieces.append(np.stack(source.read(indices, Window(*origin, rows, cols)))[:, ::step, ::step])
        except InputError as error:  # a tile that needs this part will report it
            failure = error
    if failure and not pieces:
        raise failure
    return np.concatenate([piece.reshape(len(indices), -1) for piece in pieces], axis=1).astype(np.float32)


def _is_opacity(source: Source, index: int) -> bool:
    """Whether a band tagged alpha is a mask: nearly all clear or opaque. Near-infrared often carries the tag too."""
    values = sample_pixels(source, [index])
    return bool(((values == 0) | (values == values.max())).mean() > 0.9)


def _without_grey_copies(source: Source, choice: BandChoice, count: int | None) -> BandChoice:
    data: list[int] = []
    notes = []
    start = 0
    for part in source.parts():
        own = [index for index in choice.data if start <= index < start + len(part.bands)]
        start += len(part.bands)
        if len(own) == 3:
            values = np.nan_to_num(sample_pixels(source, own), posinf=0, neginf=0).astype(np.float64)
            # A black or white collar is grey in any image, so it is no evidence.
            values = values.compress((values != values.min()).any(0) & (values != values.max()).any(0), axis=1)
            spread = np.ptp(values, axis=0).mean() if values.size else 0
            # A blank image is no evidence either way, so it counts as grey only if a model needs fewer bands.
            is_grey = (spread <= _GREY_SPREAD * values.std()) if values.size else (count is not None)
            if is_grey:
                own = own[:1]
                if spread > 0:
                    notes.append(
                        f"{part.name}: is nearly grey, so its first band was read; "
                        f"choose another with {option('bands')}"
                    )
        data += own
    return BandChoice(tuple(data), choice.alpha, tuple(notes))

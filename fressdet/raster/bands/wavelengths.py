"""Which light a band measures, in nanometres: as a file states it, or as its name implies."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from fressdet.raster.bands.names import meaning


class Light(NamedTuple):
    low: float
    centre: float
    high: float


# What the usual names cover, on the common satellites and drone cameras.
_COLOURS = {
    "coastal": Light(420, 443, 453), "blue": Light(450, 480, 515), "green05": Light(513, 531, 549),
    "green": Light(520, 555, 590), "yellow": Light(585, 608, 625), "red": Light(625, 660, 690),
    "rededge": Light(698, 717, 745), "rededge2": Light(733, 740, 748), "rededge3": Light(773, 783, 793),
    "nir": Light(770, 840, 900), "nir08": Light(850, 865, 880), "nir2": Light(900, 945, 1000),
    "cirrus": Light(1360, 1375, 1390), "swir1": Light(1560, 1610, 1660), "swir2": Light(2100, 2200, 2290),
    "thermal": Light(8000, 11000, 14000),
}  # fmt: skip
SENTINEL2 = {
    "B01": Light(433, 443, 453), "B02": Light(458, 490, 523), "B03": Light(543, 560, 578), "B04": Light(650, 665, 680),
    "B05": Light(698, 705, 713), "B06": Light(733, 740, 748), "B07": Light(773, 783, 793), "B08": Light(785, 842, 900),
    "B8A": Light(855, 865, 875), "B09": Light(935, 945, 955), "B10": Light(1360, 1375, 1390),
    "B11": Light(1565, 1610, 1655), "B12": Light(2100, 2190, 2280),
}  # fmt: skip
_NARROW = 0.025  # of its centre, to each side: the most that a band of unknown width covers
_UNITS = {"nm": 1, "nano": 1, "um": 1000, "μm": 1000, "micro": 1000}
_WITH_UNIT = re.compile(r"(\d+(?:\.\d+)?)[\s_]*(nm|um|μm|nano(?=met)|micro(?=met|n))(?![a-z]*\d)")
_BARE = re.compile(r"(?:(?:wavelength|wvl?|[a-z ]+ ?-)[\s_=]*)?(\d{3,4}(?:\.\d+)?)")
_OPTICAL = (250, 16_000)
_MOST_MICROMETRES = 20


def nanometres(stated: object, unit: str = "") -> float | None:
    """Convert a stated wavelength. With no unit its size tells which, and another quantity gives None."""
    try:
        value = float(str(stated))
    except ValueError:
        return None
    unit = unit.casefold().strip()
    if unit in ("", "unknown"):
        unit = "um" if value < _MOST_MICROMETRES else "nm"
    value *= next((factor for start, factor in _UNITS.items() if unit.startswith(start)), 0)
    return round(value, 3) if _OPTICAL[0] <= value <= _OPTICAL[1] else None


def in_name(name: str) -> float | None:
    """Return the wavelength that a name spells out, as `650 nm` and `Red edge-717` do."""
    text = name.casefold().strip()
    if found := _WITH_UNIT.search(text):
        return nanometres(*found.groups())
    found = _BARE.fullmatch(text)
    return nanometres(found[1], "nm") if found else None


def lights(names: Sequence[str], wavelengths: Sequence[float | None] | None = None) -> list[Light | None]:
    """Return the light of each of one sensor's bands, from its stated wavelength and its name."""
    return list(_lights(tuple(names), tuple(wavelengths or [None] * len(names))))


@lru_cache(maxsize=64)  # a folder's files are alike
def _lights(names: tuple[str, ...], wavelengths: tuple[float | None, ...]) -> tuple[Light | None, ...]:
    codes = _as_sentinel2(names)
    named = [codes.get(name) or _COLOURS.get(meaning(name) or "") for name in names]
    centres = [stated or in_name(name) for name, stated in zip(names, wavelengths, strict=True)]
    known = sorted({centre for centre in centres if centre})
    gaps_above = {low: high - low for low, high in pairwise(known)}
    gaps_below = {high: high - low for low, high in pairwise(known)}
    found: list[Light | None] = []
    for usual, centre in zip(named, centres, strict=True):
        if centre is None:
            found.append(usual)
        elif usual and usual.low <= centre <= usual.high:
            found.append(usual._replace(centre=centre))
        else:
            half = min(centre * _NARROW, gaps_above.get(centre, centre) / 2, gaps_below.get(centre, centre) / 2)
            found.append(Light(centre - half, centre, centre + half))
    return tuple(found)


def _as_sentinel2(names: Sequence[str]) -> dict[str, Light]:
    """Return the light of codes that can only be Sentinel-2's. Every satellite has a B4, and any cube a B01 to B08."""
    codes = {
        name: code.upper() for name in names if (code := meaning(name)) and code not in _COLOURS and code[0] == "b"
    }
    own = set(codes.values())
    only_counts = own == {f"B{number:02}" for number in range(1, len(own) + 1)}
    is_padded = any(re.search(r"b0\d", name.casefold()) for name in codes)
    if own <= SENTINEL2.keys() and not only_counts and (is_padded or own & {"B8A", "B12"}):
        return {name: SENTINEL2[code] for name, code in codes.items()}
    return {}

"""What a band's name means, however a camera, a satellite's agency or a GIS spells it."""

import re
from collections.abc import Sequence
from functools import lru_cache

_SPELLINGS = {
    "coastal": "coastalaerosol coastalblue aerosol",
    "blue": "b",
    "green": "g",
    "yellow": "",
    "red": "r",
    "rededge": "re rededge1 vegetationrededge",
    "nir": "n nearinfrared nearir nir1 nearir1 nearinfrared1 nearinfrarednir nir08 infrared ir",
    "nir2": "nearir2 nearinfrared2 nir09",
    "swir1": "swir swir16 shortwaveinfrared shortwaveinfrared1",
    "swir2": "swir22 shortwaveinfrared2",
    "thermal": "lwir tir thermalinfrared thermalir longwaveinfrared lwir11",
    "vv": "sigma0vv gamma0vv",
    "vh": "sigma0vh gamma0vh",
}
_MEANINGS = {spelling: meaning for meaning, others in _SPELLINGS.items() for spelling in (meaning, *others.split())}
_NOISE = re.compile(
    r"[\d.]+\s*(nm|um|μm|nanometers|micrometers)\b|(?<!\d)\d{3,4}(?!\d)|band[\s_]*\d*|(surface.?)?reflectance|channel"
)
_CODE = re.compile(r"(?:[a-z0-9]+_)*b(8a|\d{1,2})(?![a-z0-9])")


@lru_cache(maxsize=4096)
def meaning(name: str) -> str | None:
    """Return a colour such as "nir", a satellite's code such as "b04", or None for a name that tells nothing."""
    text = name.casefold().strip()
    if colour := _MEANINGS.get(re.sub(r"[\W_]", "", _NOISE.sub("", text))):
        return colour
    code = _CODE.match(text)
    return f"b{code[1].zfill(2)}" if code else None


def same_band(first: str, second: str) -> bool:
    if meaning(first) or meaning(second):
        return meaning(first) == meaning(second)
    return bool(first) and first.casefold() == second.casefold()


def contradicts(given: str, taken: str) -> bool:
    """Whether these names surely mean different bands.

    A code is never compared with a colour, since one satellite's B4 is red and another's is not.
    """
    mine, yours = meaning(given), meaning(taken)
    return bool(mine and yours and mine != yours and (mine in _SPELLINGS) == (yours in _SPELLINGS))


def match_names(given: Sequence[str], taken: Sequence[str]) -> list[int | None]:
    """Return where each name of `taken` stands in `given`. If just one is left over on each side, those may pair."""
    places: list[int | None] = []
    for name in taken:
        matches = [index for index, other in enumerate(given) if same_band(other, name) and index not in places]
        places.append(matches[0] if len(matches) == 1 else None)
    spare = [index for index in range(len(given)) if index not in places]
    if len(spare) == places.count(None) == 1:
        gap = places.index(None)
        places[gap] = None if contradicts(given[spare[0]], taken[gap]) else spare[0]
    return places

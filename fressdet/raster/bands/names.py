"""What a band's name means, however a camera, a satellite's agency or a GIS spells it."""

import operator
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, reduce

_RADAR = ("sigma0{}", "sigma0{}db", "gamma0{}", "gamma0{}db", "amplitude{}", "intensity{}")
_SPELLINGS = {
    "coastal": "coastalaerosol coastalblue aerosol",
    "blue": "b",
    "green05": "greeni",
    "green": "g greenii",
    "yellow": "",
    "red": "r",
    "rededge": "re reg rededge1 rededge071 vegetationrededge",
    "rededge2": "rededge075",
    "rededge3": "rededge078",
    "nir": "n nearinfrared nearir nir1 nearir1 nearinfrared1 nearinfrarednir infrared ir",
    "nir08": "narrownir nirnarrow",
    "nir2": "nearir2 nearinfrared2 nir09 watervapour watervapor",
    "cirrus": "",
    "swir1": "swir swir16 shortwaveinfrared shortwaveinfrared1",
    "swir2": "swir22 shortwaveinfrared2",
    "thermal": "lwir tir thermalinfrared thermalir longwaveinfrared lwir11",
    "pan": "panchro panchromatic",
    **{each: " ".join(form.format(each) for form in _RADAR) for each in ("vv", "vh", "hh", "hv")},
}
_ALIKE = ({"nir", "nir08"}, {"green", "green05"})  # a broad band, and a narrow one within it
_VAGUE = ("ir", "infrared")  # near infrared to most, and thermal to the users of thermal cameras
_MEANINGS = {spelling: meaning for meaning, others in _SPELLINGS.items() for spelling in (meaning, *others.split())}
_NOISE = re.compile(
    r"[\d.]+\s*(nm|um|μm|nanometers|micrometers)\b|(?<!\d)\d{3,4}(?!\d)|band[\s_]*\d*|(surface.?)?reflectance|channel"
)
_CODE = re.compile(r"(?:[a-z0-9]+_)*b(8a|\d{1,2})(?![a-z0-9])")


@lru_cache(maxsize=4096)
def meaning(name: str) -> str | None:
    """Return a colour such as "nir", a satellite's code such as "b04", or None for a name that tells nothing."""
    text = name.casefold().strip()
    for words in (text, _NOISE.sub("", text)):
        if colour := _MEANINGS.get(re.sub(r"[\W_]", "", words)):
            return colour
    code = _CODE.match(text)
    return f"b{code[1].zfill(2)}" if code else None


def is_colour(name: str) -> bool:
    """Whether the name says what the band measures, on any sensor. A code such as B4 does not."""
    return meaning(name) in _SPELLINGS


@lru_cache(maxsize=4096)
def is_telling(name: str) -> bool:
    """Whether it is more than what a program calls any band."""
    return not re.fullmatch(r"(band|channel|layer|gr[ae]y|alpha|undefined)?[\s_.]*\d*", name.casefold().strip())


def same_band(first: str, second: str) -> bool:
    if meaning(first) or meaning(second):
        return meaning(first) == meaning(second)
    return bool(first) and first.casefold() == second.casefold()


def contradicts(given: str, taken: str) -> bool:
    """Whether these names surely mean different bands.

    A code is never compared with a colour, since one satellite's B4 is red and another's is not.
    """
    mine, yours = meaning(given), meaning(taken)
    if {mine, yours} in _ALIKE or ("thermal" in (mine, yours) and {given.casefold(), taken.casefold()} & {*_VAGUE}):
        return False
    return bool(mine and yours and mine != yours and is_colour(given) == is_colour(taken))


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


def names_of_files(files: Sequence[str]) -> list[str]:
    """Return the band that each file's name gives, as in `site_nir.tif`, or "" where it is in doubt.

    Only the words in which the names differ are read, since `red_sea_B03.tif` holds no red band.
    """
    words = [re.findall(r"[^\W_]+", re.sub(r"(?i)red[\W_]edge", "rededge", file.partition("?")[0])) for file in files]
    shared = reduce(operator.and_, map(Counter, words))
    names = [next(filter(meaning, reversed(Counter(own) - shared)), "") for own in words]
    if not all(names):  # a lone letter, as in a.tif and b.tif, counts only in a full set
        names = [name if len(name) > 1 else "" for name in names]
    meanings = [meaning(name) for name in names if name]
    return names if len(set(meanings)) == len(meanings) > 1 else [""] * len(names)

"""The options of a detection, each defined once.

The command's flags, the service's query parameters and the keywords of `Detector.detect` are all made from `Options`.
This module loads no heavy library, so that `--help` is quick.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Protocol, get_args

from fressdet.errors import UsageError
from fressdet.raster.axes import AXIS_ORDERS
from fressdet.spelling import option

DEFAULT_TILE = 1536
SMALLEST_TILE = 256

Location = str | os.PathLike[str]


class CrsObject(Protocol):
    def to_wkt(self) -> str: ...


@dataclass(frozen=True)
class Rule:
    """An option's help and its check, and how it is written where there is only text."""

    help: str
    text_type: type = str  # what a flag or a query parameter holds
    example: str | None = None
    least: float | None = None
    most: float | None = None
    choices: Sequence[str] = ()
    parse: Callable[[str], Any] | None = None  # from that text to the value that Python passes
    check: Callable[[str, Any], None] | None = None
    names_files: bool = False  # so the service does not take it

    @property
    def full_help(self) -> str:
        return f"{self.help} Give {' or '.join(self.choices)}." if self.choices else self.help

    def enforce(self, name: str, value: Any) -> None:
        if self.text_type in (int, float) and not _is_number(value):
            raise UsageError(f"{option(name)} must be a number, not {value!r}")
        if self.text_type is int and not isinstance(value, Integral) and not float(value).is_integer():
            raise UsageError(f"{option(name)} must be a whole number, not {value!r}")
        if self.least is not None and not self.least <= value <= (math.inf if self.most is None else self.most):
            span = f"at least {self.least}" if self.most is None else f"from {self.least} to {self.most}"
            raise UsageError(f"{option(name)} must be {span}, not {value}")
        if self.choices and value not in self.choices:
            raise UsageError(f"{option(name)} must be {' or '.join(self.choices)}, not {value!r}")
        if self.check:
            self.check(name, value)


def parse_list(text: str | None) -> tuple[str, ...] | None:
    return tuple(item.strip() for item in text.split(",")) if text else None


def _parse_range(text: str) -> tuple[float, ...] | str:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        return text  # it is "auto", or the check refuses it
    return low, high


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or hasattr(value, "__float__")


def _check_list(name: str, value: Any) -> None:
    if isinstance(value, str) or not hasattr(value, "__len__"):
        raise UsageError(f"{option(name)} must be a list, not {value!r}")


def _check_range(name: str, value: Any) -> None:
    if isinstance(value, str) and value == "auto":
        return
    is_pair = hasattr(value, "__len__") and len(value) == 2 and all(map(_is_number, value))
    if not (is_pair and -math.inf < value[0] < value[1] < math.inf):
        raise UsageError(
            f"{option(name)} must be auto, or a low and a higher value such as {option(name, (0, 10000))}, "
            f"not {value!r}"
        )


def _check_crs(_name: str, value: Any) -> None:
    from fressdet.raster.crs import parse_crs

    parse_crs(value)


def _check_path(name: str, value: Any) -> None:
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{option(name)} must be the path of a polygon layer, not {type(value).__name__}")


@dataclass(frozen=True)
class Options:
    """What a caller may choose about one detection. None leaves the choice to the model or the file."""

    conf: Annotated[
        float | None, Rule("The lowest score to keep. Default: the model's own.", float, least=0, most=1)
    ] = None
    iou: Annotated[
        float | None,
        Rule("Boxes of a class that overlap by more are one object. Default: the model's own.", float, least=0, most=1),
    ] = None
    _: KW_ONLY
    bands: Annotated[
        Sequence[int | str] | None,
        Rule(
            "The bands to read, by number from 1 or by name, in the order that the model takes them.",
            example="3,2,1,4",
            parse=parse_list,
            check=_check_list,
        ),
    ] = None
    classes: Annotated[
        Sequence[int | str] | None,
        Rule("The classes to keep, by name or id.", example="car,bus", parse=parse_list, check=_check_list),
    ] = None
    tile: Annotated[
        int | None,
        Rule(
            f"The longest side that the network runs at once. Default: about {DEFAULT_TILE}.", int, least=SMALLEST_TILE
        ),
    ] = None
    overlap: Annotated[
        int | None,
        Rule("The least that tiles share, in pixels. Default: the length of the model's longer objects.", int, least=0),
    ] = None
    rescale: Annotated[
        tuple[float, float] | Literal["auto"] | None,
        Rule(
            "The image's low and high values, to be mapped onto the model's range; or auto, which fits the image to "
            "the model's training statistics.",
            example="0,10000",
            parse=_parse_range,
            check=_check_range,
        ),
    ] = None
    resample: Annotated[bool, Rule("Resample to square pixels of the model's ground resolution.", bool)] = False
    axes: Annotated[
        str | None,
        Rule("The order of the axes of an array, or of a cube whose file does not say.", choices=AXIS_ORDERS),
    ] = None
    crs: Annotated[
        str | int | CrsObject | None,
        Rule("The CRS to use in place of the image's own.", example="EPSG:32633", check=_check_crs),
    ] = None
    nodata: Annotated[
        float | None, Rule("The value that marks missing pixels, in place of the image's own.", float, example="-9999")
    ] = None
    area: Annotated[
        Location | None,
        Rule(
            "Keep only boxes whose centre is in this polygon layer.",
            example="LAYER",
            check=_check_path,
            names_files=True,
        ),
    ] = None
    exclude: Annotated[
        Location | None,
        Rule("Drop boxes whose centre is in this polygon layer.", example="LAYER", check=_check_path, names_files=True),
    ] = None
    mosaic: Annotated[
        bool, Rule("Join the files into one survey, so that each object comes out once.", bool, names_files=True)
    ] = False

    def __post_init__(self) -> None:
        for name, rule in RULES.items():
            value = getattr(self, name)
            if value is not None:
                rule.enforce(name, value)
                if rule.text_type in (int, float):  # NumPy's numbers too
                    object.__setattr__(self, name, rule.text_type(value))
        if self.overlap is not None and self.overlap > self.tile_size // 2:
            raise UsageError(
                f"{option('overlap')} must be at most half the tile ({self.tile_size // 2}), not {self.overlap}"
            )

    @classmethod
    def from_text(cls, given: Mapping[str, Any]) -> "Options":
        """Make options from the values of flags or query parameters. Other keys are passed over."""
        values = {name: given[name] for name in RULES if given.get(name) not in (None, "")}
        return cls(**{name: (RULES[name].parse or _same)(value) for name, value in values.items()})

    @property
    def tile_size(self) -> int:
        return self.tile or DEFAULT_TILE

    def fitted(self, largest_side: int | None) -> "Options":
        """With the default tile cut down to what a backend takes."""
        return replace(self, tile=min(largest_side, DEFAULT_TILE)) if largest_side and not self.tile else self


def _same(value: Any) -> Any:
    return value


RULES: dict[str, Rule] = {field.name: get_args(field.type)[1] for field in fields(Options)}

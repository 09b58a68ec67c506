"""Text with one object a line: DOTA, YOLO-OBB, upright YOLO and VEDAI."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from fressdet.data.labels.catalogue import Listed
from fressdet.data.labels.collector import Collector, numbers
from fressdet.data.labels.rules import LabelRules
from fressdet.files import read_text

Line = tuple[int, str]

_HEADER = re.compile(r"(imagesource|gsd|acquisition dates)\s*:|#\s|sep=.$", re.IGNORECASE)  # not #VALUE!
_FORMS = "'x1 y1 x2 y2 x3 y3 x4 y4 name [difficulty]' in pixels, or a class id and 8 or 4 normalised numbers"
_VEDAI_FORM = "VEDAI's 14 fields (15 with the image's id, 5 with no corners)"
_NORMALISED = (-0.5, 1.5)  # corners may lie a little outside the image
_VEDAI_FIELDS, _VEDAI_AGGREGATE_FIELDS = 14, 15


def lines_of(text: str) -> list[Line]:
    """Number the lines, and leave out blank ones, headers and comments."""
    return [
        (number, line.strip(" \r\x1a\xa0"))
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(" \t,;\x1a\xa0") and not _HEADER.match(line.strip())
    ]


def _fields(line: str) -> list[str]:
    if re.search(r"\d,\d+(\s+|\s*;\s*)-?\d+,\d", line):
        raise ValueError("seems to use decimal commas")
    return re.sub("[,;]", " ", line).split()


def read_text_labels(path: Path, collector: Collector) -> None:
    lines = lines_of(read_text(path))
    if collector.rules.vedai:
        _read_vedai(path, lines, collector)
        return
    for number, line in lines:
        with collector.entry(f"{path}:{number}", _FORMS):
            fields = _fields(line)
            if len(fields) == 5 or (len(fields) == 9 and _is_yolo(fields, collector)):
                _read_yolo(fields, collector)
            elif len(fields) >= 9:
                collector.outline(numbers(fields[:8]), collector.class_id(_dota_name(fields[8:], collector.rules)))
            else:
                raise ValueError(f"has {len(fields)} fields")


def _dota_name(words: list[str], rules: LabelRules) -> str:
    """Return the class's name. A last number is the difficulty, unless only the name with it is known: Boeing 737."""
    whole, shorter = " ".join(words), " ".join(words[:-1])
    may_be_difficulty = len(words) > 1 and words[-1].isdecimal()
    return shorter if may_be_difficulty and (rules.knows(shorter) or not rules.knows(whole)) else whole


def _is_yolo(fields: list[str], collector: Collector) -> bool:
    """Whether nine fields are YOLO-OBB. They may also be DOTA, with a class whose name is a number."""
    try:
        coordinates = numbers(fields[1:])
    except ValueError:
        return False
    named = fields[8] in collector.rules.classes or fields[8] in collector.rules.aliases
    return not named or max(coordinates[:-1]) <= _NORMALISED[1]


def _read_yolo(fields: list[str], collector: Collector) -> None:
    class_id, *values = numbers(fields)
    count = len(collector.rules.classes)
    if not (class_id.is_integer() and 0 <= class_id < count):
        raise ValueError(f"class id {fields[0]} is not from 0 to {count - 1}")
    if not _NORMALISED[0] <= min(values) <= max(values) <= _NORMALISED[1]:
        raise ValueError("its coordinates are not normalised to 0-1")
    own = collector.rules.numbered_class_id(int(class_id))
    points = np.reshape(values, (-1, 2)) * (collector.cols, collector.rows)
    if len(points) == 4:
        collector.outline(points, own)
    else:
        (x, y), (width, height) = points
        collector.upright(x - width / 2, y - height / 2, x + width / 2, y + height / 2, own)


def is_vedai_aggregate(lines: list[Line]) -> bool:
    """Whether this is VEDAI's one file for all images, whose lines start with an image's id."""
    return any(
        len(fields := line.split()) == _VEDAI_AGGREGATE_FIELDS and fields[0].isdecimal() and fields[12].isdecimal()
        for _, line in lines
    )


def list_vedai(path: Path, lines: list[Line]) -> list[Listed]:
    by_image = defaultdict(list)
    for number, line in lines:
        by_image[line.split()[0]].append((number, line))
    return [Listed(partial(_read_vedai, path, own), (key,)) for key, own in by_image.items()]


def _read_vedai(path: Path, lines: list[Line], collector: Collector) -> None:
    for number, line in lines:
        with collector.entry(f"{path}:{number}", _VEDAI_FORM):
            fields = _fields(line)
            values = numbers(fields)
            if len(fields) == 5:
                collector.point(values[0], values[1], collector.class_id(fields[2]))
            elif len(fields) == _VEDAI_AGGREGATE_FIELDS:  # the corners are four x, then four y
                collector.outline(np.reshape(values[4:12], (2, 4)).T, collector.class_id(fields[12]))
            elif len(fields) == _VEDAI_FIELDS:
                collector.outline(np.reshape(values[6:], (2, 4)).T, collector.class_id(fields[3]))
            else:
                raise ValueError(f"has {len(fields)} fields")

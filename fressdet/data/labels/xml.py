"""VOC XML, and its forms with a polygon."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from fressdet.data.labels.collector import Collector, numbers
from fressdet.errors import InputError, first_line
from fressdet.files import read_text

_FORM = "an <object> with a <name>, and a <polygon> of x1..y4 or a <bndbox> of xmin, ymin, xmax, ymax"


def read_xml_labels(path: Path, collector: Collector) -> None:
    try:
        root, line_of = _parse(path)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{path}: is not well-formed XML ({first_line(error)}); save it again as UTF-8") from error
    if root is None:
        return
    if root.tag != "annotation":
        raise InputError(f"{path}: starts with <{root.tag}>; expected VOC's <annotation>")
    for item in root.iter("object"):
        with collector.entry(f"{path}:{line_of[item]}", _FORM):
            class_id = collector.rules.class_id(item.findtext("name"))
            polygon, box, point = item.find("polygon"), item.find("bndbox"), item.find("point")
            if class_id is None:
                continue
            if polygon is not None:
                count = max(len(polygon) // 2, 4)
                collector.outline(
                    _values(polygon, [f"{axis}{n}" for n in range(1, count + 1) for axis in "xy"]), class_id
                )
            elif box is not None:
                left, top, right, bottom = _values(box, ["xmin", "ymin", "xmax", "ymax"])
                collector.upright(left, top, right, bottom, class_id)
            elif point is not None:
                x, y = _values(point, ["x", "y"])
                collector.point(x, y, class_id)
            else:
                raise ValueError("has no outline")


def _values(element: ElementTree.Element, tags: list[str]) -> list[float]:
    if missing := [tag for tag in tags if element.find(tag) is None]:
        raise ValueError(f"has no <{missing[0]}>")
    return numbers(element.findtext(tag) for tag in tags)


def _parse(path: Path) -> tuple[ElementTree.Element | None, dict[ElementTree.Element, int]]:
    """ElementTree's own parser forgets line numbers."""
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)", path.read_bytes())
    try:
        text = read_text(path)
    except InputError:
        if not declared:
            raise
        text = path.read_bytes().decode(declared[1].decode())
    if not text.strip():
        return None, {}
    builder, parser, line_of = ElementTree.TreeBuilder(), expat.ParserCreate("utf-8"), {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        line_of[builder.start(tag, attributes)] = parser.CurrentLineNumber

    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, builder.end, builder.data
    parser.Parse(text.lstrip().encode(), True)
    return builder.close(), line_of

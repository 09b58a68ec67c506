"""Turns what a label file says into boxes, and keeps every fault for one report."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fressdet.detections import Detections
from fressdet.geometry.boxes import from_corners


def plain_name(name: object) -> str:
    """Tools disagree on case, and on how to join words."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", str(name)).strip()).casefold()


def numbers(fields: Iterable[object]) -> list[float]:
    values = []
    for text in fields:
        try:
            values.append(float(str(text)))
        except ValueError:
            raise ValueError(f"{text!r} is not a number") from None
        if not math.isfinite(values[-1]):
            raise ValueError(f"{text!r} is not a finite number")
    return values


@dataclass(frozen=True)
class LabelRules:
    classes: Sequence[str]
    aliases: Mapping[str, str | None] = field(default_factory=dict)  # by plain name; None drops the object
    point_size: float | None = None
    vedai: bool = False

    def class_id(self, name: object | None) -> int | None:
        """None for an object to drop."""
        if name is None:
            if len(self.classes) > 1:
                raise ValueError("has no class, and the dataset has several")
            return 0
        target = self.aliases.get(plain_name(name), name)
        known = [plain_name(known) for known in self.classes]
        if target is not None and plain_name(target) not in known:
            raise ValueError(f"class {name!r} is not among {', '.join(self.classes)} (add it to names or aliases)")
        return None if target is None else known.index(plain_name(target))


class Collector:
    def __init__(self, rules: LabelRules, rows: int, cols: int) -> None:
        self.rules, self.rows, self.cols = rules, rows, cols
        self.problems: list[str] = []
        self._boxes: list[np.ndarray] = []
        self._class_ids: list[int] = []

    @contextmanager
    def entry(self, where: str, form: str) -> Iterator[None]:
        """A `ValueError` inside becomes a problem, and reading goes on."""
        try:
            yield
        except ValueError as error:
            self.problems.append(f"{where}: {error}; expected {form}")

    def outline(self, points: ArrayLike, class_id: int | None) -> None:
        if class_id is None:
            return
        corners = np.reshape(points, (1, -1, 2))
        if corners.shape[1] < 3:
            raise ValueError("has fewer than 3 corners")
        x, y, length = (box := from_corners(corners)[0])[:3]
        if not (-length <= x <= self.cols + length and -length <= y <= self.rows + length):
            raise ValueError(f"lies at ({x:.6g}, {y:.6g}), outside the {self.cols}x{self.rows} image")
        self._boxes.append(box)
        self._class_ids.append(class_id)

    def upright(self, left: float, top: float, right: float, bottom: float, class_id: int | None) -> None:
        if right < left or bottom < top:
            raise ValueError("has a negative size")
        self.outline([left, top, right, top, right, bottom, left, bottom], class_id)

    def point(self, x: float, y: float, class_id: int | None) -> None:
        if self.rules.point_size is None:
            raise ValueError("is a point, and the dataset file gives no point_size")
        half = self.rules.point_size / 2
        self.upright(x - half, y - half, x + half, y + half, class_id)

    def detections(self) -> Detections:
        ids = np.array(self._class_ids, np.int64)
        return Detections(np.reshape(self._boxes, (-1, 5)), np.ones(len(ids)), ids, tuple(self.rules.classes))

"""Counts what was dropped, ignored, unmatched or assumed, so that no label disappears in silence."""

from collections import Counter

from fressdet.errors import summarised


class Notes:
    """Each kind becomes one line, with its count and its first case."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._first: dict[str, tuple[str, str]] = {}  # the place, and the remedy
        self._remarks: list[str] = []

    def add(self, kind: str, where: object, remedy: str = "") -> None:
        """Count one case. `kind` is a plural, such as "images with no labels"."""
        self._counts[kind] += 1
        self._first.setdefault(kind, (str(where), remedy))

    def add_remark(self, remark: str) -> None:
        """Count a reader's own warning, which starts with its file."""
        self._remarks.append(remark)

    def lines(self) -> list[str]:
        counted = [
            f"{kind}: {self._counts[kind]} (first: {where})" + (f"; {remedy}" if remedy else "")
            for kind, (where, remedy) in self._first.items()
        ]
        return summarised(self._remarks) + counted

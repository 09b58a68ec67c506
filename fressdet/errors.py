"""Faults that a user can mend. Each message is one line: the file, the cause and the remedy."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any


class FressDetError(Exception):
    """Base of every fault that FressDet reports on purpose. It is raised itself when a file cannot be written.

    Example:
        >>> try:
        ...     found = detector.detect(path)
        ... except fressdet.FressDetError as error:
        ...     print(error)  # a.tif: no such file; check the path
    """


class InputError(FressDetError):
    """Raised when an image, a label file or a dataset cannot be used. Other inputs may still work."""


class ModelError(FressDetError):
    """Raised when a checkpoint or an exported model cannot be used."""


class UsageError(FressDetError, ValueError):
    """Raised when an argument or an option is wrong. It is also a `ValueError`."""


def first_line(error: BaseException | str) -> str:
    """Return the first line of a library's message, without its full stop, to quote inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0].rstrip(". ") if lines else type(error).__name__


def summarised(notes: Sequence[str]) -> list[str]:
    """Keep the first of the warnings that differ only in the file that they start with, and count the others."""
    alike = defaultdict(list)
    for note in notes:
        alike[note.partition(": ")[2]].append(note)
    return [first + (f" (and so for {len(rest)} more)" if rest else "") for first, *rest in alike.values()]


@contextmanager
def silencing(*categories: type[Warning]) -> Iterator[None]:
    """Hide a library's warnings for a moment.

    `warnings.catch_warnings` puts back a copy of all the filters, so two threads in it leave the wrong ones behind.
    """
    filters: Any = warnings.filters
    entries = [("ignore", None, category, None, 0) for category in categories]
    filters[:0] = entries
    try:
        yield
    finally:
        for entry in entries:
            with suppress(ValueError):  # the application reset its filters meanwhile
                filters.remove(entry)

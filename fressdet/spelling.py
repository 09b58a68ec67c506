"""How a message names an option: as a flag, a query parameter, a Python keyword or a dataset file's key.

Each interface sets its spelling around the shared code. A new thread starts with Python's, so work that is
handed to one goes through `contextvars.copy_context`.
"""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto


class Spelling(Enum):
    COMMAND = auto()  # --bands 3,2,1
    QUERY = auto()  # bands=3,2,1
    PYTHON = auto()  # bands=[3, 2, 1]
    DATASET = auto()  # bands: [3, 2, 1]


_current = ContextVar("spelling", default=Spelling.PYTHON)


@contextmanager
def spelled_as(spelling: Spelling) -> Iterator[None]:
    token = _current.set(spelling)
    try:
        yield
    finally:
        _current.reset(token)


def current_spelling() -> Spelling:
    return _current.get()


def option(name: str, value: object = None) -> str:
    """Spell an option for a message, alone or set to a value. A switch is set to True or False."""
    spelling = _current.get()
    if spelling is Spelling.COMMAND:
        flag = "--" + name.replace("_", "-")
        if value is False:
            return "--no-" + flag.removeprefix("--")
        return flag if value is None or value is True else f"{flag} {shlex.quote(_as_text(value))}"
    if value is None:
        return f"`{name}`"
    if spelling is Spelling.PYTHON:
        return f"{name}={value!r}"
    if spelling is Spelling.QUERY:
        return f"{name}={_as_text(value)}"
    return f"{name}: [{_as_text(value, ', ')}]" if isinstance(value, list | tuple) else f"{name}: {_as_text(value)}"


def _as_text(value: object, separator: str = ",") -> str:
    if isinstance(value, list | tuple):
        return separator.join(map(_as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


class Blank(str):
    """A word that the user is to fill in, such as LOW. Python's spelling shows it without quotes."""

    def __repr__(self) -> str:
        return str(self)

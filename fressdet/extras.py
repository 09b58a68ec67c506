"""Imports from the optional extras."""

from importlib import import_module
from types import ModuleType

from fressdet.errors import FressDetError, first_line


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise FressDetError(
            f"{module.partition('.')[0]} cannot be imported ({first_line(error)}); "
            f"install the extra from FressDet's source folder: pip install '.[{extra}]'"
        ) from error

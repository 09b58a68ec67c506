"""Finds the compiled libraries, and picks the best one that this processor runs."""

import ctypes
import logging
import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import UsageError
from fressdet.geometry import suppress
from fressdet.geometry.boxes import Floats

STOCK = "off"
BFLOAT16 = "avx512_bf16"

# What `fressdet_processor_level` must reach for each build.
_LEVELS = {"portable": 0, "avx2": 1, "avx2_integer": 1, "avx512": 2, "avx512_integer": 3, BFLOAT16: 4}
_INTEGER_SUFFIX = "_integer"
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"  # CMake gives a module ".so" on macOS too
_COMPILER = "clang++" if sys.platform == "win32" else "a C++ compiler"


def library_path(name: str) -> Path | None:
    """Return the file of a build, or None if it is not installed."""
    # An editable install spreads the package over two folders.
    paths = (Path(folder, "libraries", f"fressdet_{name}{_SUFFIX}") for folder in sys.modules["fressdet"].__path__)
    return next((path for path in paths if path.is_file()), None)


@cache
def portable_library() -> ctypes.CDLL | None:
    """Return the build that runs on any processor, which also holds the functions that are no ops."""
    path = library_path("portable")
    try:
        return ctypes.CDLL(str(path)) if path else None
    except OSError as error:
        logging.getLogger("fressdet").warning("%s; reinstall FressDet on this machine", error)
        return None


def _runs_here(build: str) -> bool:
    library = portable_library()
    if library is None or build not in _LEVELS:
        return False
    return _LEVELS[build] <= library.fressdet_processor_level() and library_path(build) is not None


def available() -> list[str]:
    """List the floating-point builds that can run here, slowest first."""
    return [build for build in _LEVELS if not is_integer(build) and _runs_here(build)]


def default_build() -> str:
    """Return the best float32 build, unless FRESSDET_NATIVE names another."""
    choices = [STOCK, *(name for name in available() if name != BFLOAT16)]
    wanted = os.environ.get("FRESSDET_NATIVE") or choices[-1]
    if wanted not in choices:
        raise UsageError(f"FRESSDET_NATIVE must be one of {', '.join(choices)} on this machine, not {wanted!r}")
    return wanted


def fast_twin(build: str) -> str:
    """Return the integer build for the same instruction set, or `build` itself if none runs here."""
    twin = build + _INTEGER_SUFFIX
    return twin if _runs_here(twin) else build


def is_integer(build: str) -> bool:
    return build.endswith(_INTEGER_SUFFIX)


def describe(build: str) -> str:
    if is_integer(build):
        return f"native ops ({build.removesuffix(_INTEGER_SUFFIX)}, int8 and int16)"
    if build != STOCK:
        return f"native ops ({build})"
    remedy = "" if available() else f"; the native ops were not built, so install {_COMPILER} and reinstall FressDet"
    return f"stock ONNX Runtime, several times slower than the native ops{remedy}"


def survivors(boxes: Floats, class_ids: NDArray[np.int64], iou: float) -> NDArray[np.bool_]:
    """Do what `geometry.suppress.survivors` does, in compiled code if that is installed."""
    library = portable_library()
    if library is None:
        return suppress.survivors(boxes, class_ids, iou)
    arrays = np.ascontiguousarray(boxes, np.float64), np.ascontiguousarray(class_ids, np.int64)
    kept = np.empty(len(boxes), bool)
    function = library.fressdet_survivors
    function.restype = ctypes.c_bool
    if not function(arrays[0].ctypes, arrays[1].ctypes, ctypes.c_int64(len(boxes)), ctypes.c_double(iou), kept.ctypes):
        raise MemoryError
    return kept

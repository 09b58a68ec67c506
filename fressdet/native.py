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

_BY_LEVEL = ("portable", "avx2", "avx512", "avx512_bf16")
BFLOAT16 = _BY_LEVEL[-1]
STOCK = "off"


def library_path(name: str) -> Path | None:
    # An editable install spreads the package over two folders.
    paths = (Path(folder, "libraries", f"fressdet_{name}.so") for folder in sys.modules["fressdet"].__path__)
    return next((path for path in paths if path.is_file()), None)


@cache
def _portable() -> ctypes.CDLL | None:
    path = library_path("portable")
    try:
        return ctypes.CDLL(str(path)) if path else None
    except OSError as error:
        logging.getLogger("fressdet").warning("%s; reinstall FressDet on this machine", error)
        return None


def available() -> list[str]:
    """The builds that can run here, slowest first."""
    library = _portable()
    return (
        [name for name in _BY_LEVEL[: library.fressdet_processor_level() + 1] if library_path(name)] if library else []
    )


def default_build() -> str:
    """The best float32 build, unless FRESSDET_NATIVE names another."""
    choices = [STOCK, *(name for name in available() if name != BFLOAT16)]
    wanted = os.environ.get("FRESSDET_NATIVE") or choices[-1]
    if wanted not in choices:
        raise UsageError(f"FRESSDET_NATIVE must be one of {', '.join(choices)} on this machine, not {wanted!r}")
    return wanted


def describe(build: str) -> str:
    if build != STOCK:
        return f"native ops ({build})"
    remedy = "" if available() else "; the native ops were not built, so install a C++ compiler and reinstall FressDet"
    return f"stock ONNX Runtime, several times slower than the native ops{remedy}"


def survivors(boxes: Floats, class_ids: NDArray[np.int64], iou: float) -> NDArray[np.bool_]:
    """As `geometry.suppress.survivors`, compiled where it can be."""
    library = _portable()
    if library is None:
        return suppress.survivors(boxes, class_ids, iou)
    arrays = np.ascontiguousarray(boxes, np.float64), np.ascontiguousarray(class_ids, np.int64)
    kept = np.empty(len(boxes), bool)
    function = library.fressdet_survivors
    function.restype = ctypes.c_bool
    if not function(arrays[0].ctypes, arrays[1].ctypes, ctypes.c_int64(len(boxes)), ctypes.c_double(iou), kept.ctypes):
        raise MemoryError
    return kept

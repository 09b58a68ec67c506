"""Reuses the memory of tile-sized arrays. Fresh pages would be zeroed by the system for every tile."""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# For each capacity, the buffer that was freed last. Only the pages that were written take memory.
_SPARE: dict[int, deque[NDArray[np.uint8]]] = {8 << 20: deque(maxlen=1), 24 << 20: deque(maxlen=1)}
_SMALLEST = 1 << 20


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an array as `numpy.empty` does. Its memory is used again once the array and its views are gone."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    capacity = next((capacity for capacity in _SPARE if _SMALLEST <= size <= capacity), None)
    if capacity is None:
        return np.empty(shape, dtype)
    try:
        buffer = _SPARE[capacity].pop()
    except IndexError:
        buffer = np.empty(capacity, np.uint8)
    # Through a memoryview, so that every view keeps this array alive, and not only the buffer under it.
    array = np.frombuffer(buffer.data, dtype, math.prod(shape))
    weakref.finalize(array, _SPARE[capacity].append, buffer)
    return array.reshape(shape)

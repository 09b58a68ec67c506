"""Reuses the memory of tile-sized arrays. Fresh pages would be zeroed by the system for every tile."""

import math
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# For each capacity, the buffer that was freed last. Only the pages that were written take memory.
_SPARE: dict[int, deque[NDArray[np.uint8]]] = {8 << 20: deque(maxlen=1), 24 << 20: deque(maxlen=1)}
_SMALLEST = 1 << 20

Allocator = Callable[[tuple[int, ...], DTypeLike], NDArray[Any] | None]
_allocator = ContextVar[Allocator | None]("allocator", default=None)


@contextmanager
def preferring(allocator: Allocator | None) -> Iterator[None]:
    """Ask `allocator` first for this thread's arrays, so that a tile is read straight into a GPU's pinned memory."""
    token = _allocator.set(allocator)
    try:
        yield
    finally:
        _allocator.reset(token)


def preferred(shape: tuple[int, ...], dtype: DTypeLike, otherwise: Callable[..., Any] = np.empty) -> NDArray[Any]:
    """Return an empty array from the allocator that `preferring` set, or from `otherwise` if that gives none."""
    array = allocator(shape, dtype) if (allocator := _allocator.get()) else None
    return otherwise(shape, dtype) if array is None else array


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an array as `numpy.empty` does. Its memory is used again once the array and its views are gone."""
    return preferred(shape, dtype, _reused)


def _reused(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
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

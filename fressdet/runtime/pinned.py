"""Pinned memory: host memory that never moves, so that the GPU copies from it while the processor does other work."""

import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fressdet.runtime.gpu import Gpu


class PinnedPool:
    """Blocks of one size, made as they are needed and then kept, since pinning memory is slow.

    A block is lent as an array, and comes back when that array and all its views are gone. So whoever queues a copy
    from it has only to keep the array until the copy is done.
    """

    def __init__(self, gpu: Gpu, block_bytes: int) -> None:
        self._gpu, self.block_bytes = gpu, block_bytes
        self._blocks: list[NDArray[np.uint8]] = []
        self._addresses: list[int] = []
        self._free = deque[NDArray[np.uint8]]()

    def would_exceed(self, blocks: int) -> bool:
        """Return whether one more array would take the pool beyond this many blocks."""
        return not self._free and len(self._blocks) >= blocks

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Return an array as `numpy.empty` does. It must fit in a block."""
        block = self._take()
        # Through a memoryview, so that every view keeps this array alive, and not only the block under it.
        array = np.frombuffer(block.data, dtype, math.prod(shape))
        weakref.finalize(array, self._free.append, block)
        return array.reshape(shape)

    def pin(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return the array itself if it lies whole in one of the blocks, or else a copy that does."""
        address = array.ctypes.data
        if array.flags.c_contiguous and any(0 <= address - start < self.block_bytes for start in self._addresses):
            return array
        copy = self.empty(array.shape, array.dtype)
        np.copyto(copy, array)
        return copy

    def close(self) -> None:
        """Let the blocks go. PyCUDA frees them only while the context is current."""
        for held in (self._addresses, self._blocks, self._free):
            held.clear()

    def _take(self) -> NDArray[np.uint8]:
        with suppress(IndexError):
            return self._free.pop()
        with self._gpu.current():
            block: NDArray[np.uint8] = self._gpu.cuda.pagelocked_empty(self.block_bytes, np.uint8)
        self._blocks.append(block)
        self._addresses.append(block.ctypes.data)
        return block

"""Keeps the memory that one training step frees for the next."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_LARGEST_FROM_HEAP = 32 << 20  # the most that glibc allows
_MOST_KEPT = 2**31 - 1


def keep_freed_memory() -> None:
    """Stop glibc from returning a step's tensors to the system, which would zero their pages again in every step.

    This holds for the rest of the process. With another C library it does nothing.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, _LARGEST_FROM_HEAP)
        libc.mallopt(_TRIM_THRESHOLD, _MOST_KEPT)

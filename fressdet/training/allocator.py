"""Keeps the memory that one training step frees for the next."""

import ctypes
import platform
import weakref

# mallopt's parameters, with their values in training and after it. The latter are where glibc's own would settle.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_IN_TRAINING = {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0}  # never trim the heap, and take even large blocks from it
_AFTER_TRAINING = {_TRIM_THRESHOLD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 65536}


def keep_freed_memory(owner: object) -> None:
    """Stop glibc from returning freed memory to the system, for as long as `owner` lives.

    The system would otherwise zero a step's large tensors again in every step. Other C libraries are left alone.
    """
    if platform.libc_ver()[0] == "glibc":
        _configure(_IN_TRAINING)
        weakref.finalize(owner, _release)


def _release() -> None:
    _configure(_AFTER_TRAINING)
    ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


def _configure(settings: dict[int, int]) -> None:
    for parameter, value in settings.items():
        ctypes.CDLL(None).mallopt(parameter, value)

"""Loads the training kernels of `native/training`, and calls them on tensors."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from fressdet import native

WIDEST_VECTOR = 16  # floats; a kernel that works in whole vectors needs a multiple of this

_active: ContextVar[ctypes.CDLL | None] = ContextVar("training kernels", default=None)


def best_build() -> str | None:
    """Name the build of the kernels to train with, or return None if there is none.

    FRESSDET_NATIVE chooses as it does for detection, and PyTorch's ATEN_CPU_CAPABILITY can hold it to AVX2.
    """
    build = native.default_build()
    if build == "avx512" and torch.backends.cpu.get_cpu_capability() == "AVX2":
        build = "avx2"
    return build if native.library_path(f"training_{build}") else None


@contextmanager
def native_kernels(build: str | None) -> Iterator[None]:
    """Run the layers inside on this build's kernels. With None they stay in plain PyTorch."""
    token = _active.set(_load(build) if build else None)
    try:
        yield
    finally:
        _active.reset(token)


def suits(feature: Tensor, vector_span: int = WIDEST_VECTOR) -> bool:
    """Say whether a kernel may take this tensor, given the length that it would cut into vectors."""
    return (
        _active.get() is not None
        and feature.is_cpu
        and feature.dtype == torch.float32
        and vector_span % WIDEST_VECTOR == 0
        and not torch.is_autocast_enabled("cpu")
    )


class KernelFunction(torch.autograd.Function):
    """An autograd function whose passes are kernels."""

    apply: ClassVar[Callable[..., Any]]  # PyTorch leaves it untyped


class Kernels:
    """The active build. A function keeps it for its backward pass, which may run outside `native_kernels`."""

    def __init__(self) -> None:
        self._library = _active.get()

    def call(self, name: str, *arguments: object) -> None:
        """Run a kernel on PyTorch's threads. Tensors must be dense."""
        assert self._library is not None
        self._library.use_threads(_thread_pool(), ctypes.c_int64(torch.get_num_threads()))
        kernel = getattr(self._library, name)
        kernel.restype = ctypes.c_bool
        if not kernel(*map(_as_c, arguments)):
            raise MemoryError


def addresses_of(*tensors: Tensor | None) -> object:
    """Make a C structure of pointers. The caller keeps the tensors alive."""
    return (ctypes.c_void_p * len(tensors))(*(None if tensor is None else _address(tensor) for tensor in tensors))


def sizes_of(*sizes: int) -> object:
    """Make a C structure of 64-bit integers."""
    return (ctypes.c_int64 * len(sizes))(*sizes)


def _address(tensor: Tensor) -> int:
    assert tensor.is_contiguous()
    assert tensor.dtype == torch.float32
    return tensor.data_ptr()


def _as_c(argument: object) -> object:
    if isinstance(argument, Tensor):
        return ctypes.c_void_p(_address(argument))
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return ctypes.c_int64(argument) if isinstance(argument, int) else argument


@cache
def _load(build: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(native.library_path(f"training_{build}")))


@cache
def _thread_pool() -> object:
    """Find the entry to PyTorch's OpenMP threads. Without one, the kernels run on the calling thread."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)

"""Reads a `torch.save` archive as plain data, with no PyTorch and none of the pickle's code.

Every class or function that the pickle names is replaced by `Record`, which only remembers what
it was given. Nothing is imported or called on the file's behalf.
"""

import math
import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_STORAGE_TYPES = {"HalfStorage": "<f2", "FloatStorage": "<f4", "DoubleStorage": "<f8", "LongStorage": "<i8"}


class Record:
    """Stands in for an object of any class, and for the result of any call."""

    label = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __new__(cls, *arguments: Any, **_: Any) -> "Record":
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        """Drop an item that the pickle adds to a dictionary of an unknown class. No weight is kept in one."""

    def extend(self, items: Any) -> None:
        """Drop the items that the pickle adds to a list of an unknown class."""

    def __call__(self, *arguments: Any) -> "Record":
        return Record(*arguments)


class _DataUnpickler(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile, pickle_name: str) -> None:
        super().__init__(archive.open(pickle_name))
        self._archive = archive
        self._folder = pickle_name.removesuffix("data.pkl")

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("dill._dill", "_load_type"):  # dill's way to name a class
            return _record_type
        if (module, name) == ("dill._dill", "_create_type"):  # and to store one by value
            return lambda _metaclass, label, *_: _record_type(label)
        return _record_type(name)

    def persistent_load(self, identifier: Any) -> NDArray[Any] | None:
        _, storage, key, *_ = identifier
        if storage.label not in _STORAGE_TYPES:
            return None
        return np.frombuffer(self._archive.read(f"{self._folder}data/{key}"), _STORAGE_TYPES[storage.label])


def _record_type(label: str) -> type[Record]:
    return type("Record", (Record,), {"label": label})


def read_archive(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith("/data.pkl")]
        if not names:
            raise ValueError("it holds no data.pkl")
        return _DataUnpickler(archive, names[0]).load()


def module_tensors(module: Record, prefix: str = "") -> dict[str, NDArray[np.float32]]:
    """Return the parameters and buffers of a recorded `torch.nn.Module`, by attribute path."""
    own = {**module.state["_parameters"], **module.state["_buffers"]}
    tensors = {prefix + name: _tensor(value) for name, value in own.items() if value is not None}
    for name, child in module.state["_modules"].items():
        if child is not None:
            tensors |= module_tensors(child, f"{prefix}{name}.")
    return tensors


def _tensor(record: Record) -> NDArray[np.float32]:
    if record.label.startswith("_rebuild_parameter"):
        return _tensor(record.arguments[0])
    storage, offset, shape, strides = record.arguments[:4]
    if storage is None or math.prod(shape) > storage.size:
        raise ValueError("a tensor has an unknown type or lacks its data")
    # Indexing checks the bounds, which a strided view of the file's numbers would not.
    index = offset + sum(axis * stride for axis, stride in zip(np.indices(shape), strides, strict=True))
    return np.asarray(storage[index], dtype=np.float32)

"""One CUDA device, with TensorRT and PyCUDA loaded."""

from collections.abc import Iterator
from contextlib import contextmanager

from fressdet.errors import FressDetError, ModelError, first_line
from fressdet.extras import require

_OLDEST_TENSORRT = (10, 8)  # the first with ahead-of-time Python plugins


class Gpu:
    """`name` is the file that needs it, for messages."""

    def __init__(self, number: int, name: str) -> None:
        try:
            self.tensorrt = require("tensorrt", "tensorrt")
            self.cuda = require("pycuda.driver", "tensorrt")
        except FressDetError as error:
            raise ModelError(f"{name}: needs an NVIDIA GPU with TensorRT, and {error}") from error
        version = self.tensorrt.__version__
        if tuple(map(int, version.split(".")[:2])) < _OLDEST_TENSORRT:
            raise ModelError(f"{name}: TensorRT {version} is too old; install 10.8 or later")
        try:
            self.cuda.init()
            device = self.cuda.Device(number)
            # TensorRT works in the primary context. A context of our own would not see its memory.
            self._context = device.retain_primary_context()
        except self.cuda.Error as error:
            raise ModelError(
                f"{name}: CUDA finds no GPU {number} ({first_line(error)}); check the driver with nvidia-smi, "
                "and give a container --gpus all"
            ) from error
        major, minor = device.compute_capability()
        self.name: str = device.name()
        self.capability: int = 10 * major + minor

    @contextmanager
    def current(self) -> Iterator[None]:
        """A context is current on one thread at a time, so every use pushes it."""
        self._context.push()
        try:
            yield
        finally:
            self.cuda.Context.pop()

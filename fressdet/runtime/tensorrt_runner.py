"""Runs an engine with PyCUDA. It has run only against a simulated device, never on a GPU."""

import math
import os
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import ModelError, UsageError, first_line
from fressdet.model.architecture import SLOTS
from fressdet.model.decode import Prediction, anchor_grid
from fressdet.runtime.engine_file import EngineInfo
from fressdet.runtime.exported import IMAGE_INPUT
from fressdet.runtime.gpu import Gpu
from fressdet.spelling import option


class _Session:
    """All that lives on the device. Buffers are made once, for the profile's largest input."""

    def __init__(self, plan: bytes, info: EngineInfo, name: str, gpu: Gpu) -> None:
        trt, cuda = gpu.tensorrt, gpu.cuda
        self.logger = trt.Logger(trt.Logger.WARNING)
        self.runtime = trt.Runtime(self.logger)
        self.engine = self.runtime.deserialize_cuda_engine(plan)
        if self.engine is None:
            raise info.stale(name, "TensorRT cannot load it (its log is above)")
        self.context = self.engine.create_execution_context()
        if self.context is None:
            raise ModelError(
                f"{name}: does not fit in the GPU's free memory; "
                "rebuild it with fressdet-export and a lower --max-batch or --max-size"
            )
        self.stream = cuda.Stream()
        self.host: dict[str, NDArray[np.float32]] = {}
        self.device: dict[str, Any] = {}
        size = info.profile.size
        for tensor, shape in _shapes(info, (info.profile.batch, len(info.spec.bands), size, size)).items():
            self.host[tensor] = cuda.pagelocked_empty(math.prod(shape), np.float32)
            self.device[tensor] = cuda.mem_alloc(self.host[tensor].nbytes)
            if not self.context.set_tensor_address(tensor, int(self.device[tensor])):
                raise info.stale(name, f"has no tensor called {tensor}")

    def release(self, gpu: Gpu, owner: int) -> None:
        """In the reverse order of creation, and with the CUDA context current. Only the process `owner` can."""
        if os.getpid() != owner:
            return
        with gpu.current():
            for attribute in reversed(list(vars(self))):
                delattr(self, attribute)


def _shapes(info: EngineInfo, image: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    anchors, widths = len(anchor_grid(*image[2:])), (len(info.spec.classes), SLOTS, SLOTS)
    return {IMAGE_INPUT: image} | {
        name: (image[0], anchors, width) for name, width in zip(Prediction._fields, widths, strict=True)
    }


class TensorRtRunner:
    """One stream and one set of pinned buffers, so calls from several threads take turns."""

    def __init__(self, plan: bytes, info: EngineInfo, name: str, gpu: Gpu) -> None:
        if info.tensorrt != gpu.tensorrt.__version__:
            raise info.stale(name, f"was built by TensorRT {info.tensorrt}, and this is {gpu.tensorrt.__version__}")
        if info.capability != gpu.capability:
            raise info.stale(
                name, f"was built for {info.gpu} (sm_{info.capability}), and this is {gpu.name} (sm_{gpu.capability})"
            )
        self.spec, self._info, self._name, self._gpu = info.spec, info, name, gpu
        self.backend = info.backend
        self.largest_batch = info.profile.batch
        self.largest_side: int | None = info.profile.size
        self._lock, self._process = threading.Lock(), os.getpid()
        try:
            with gpu.current():
                self._session = _Session(plan, info, name, gpu)
        except gpu.cuda.Error as error:
            raise ModelError(
                f"{name}: CUDA failed ({first_line(error)}); free GPU memory, "
                "or rebuild it with fressdet-export and a lower --max-size"
            ) from error
        self.close = weakref.finalize(self, self._session.release, gpu, self._process)

    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        """The engine's head is dense, so `threshold` saves nothing."""
        if os.getpid() != self._process:
            raise UsageError(f"{self._name}: CUDA does not survive a fork; start worker processes with 'spawn'")
        profile, session, cuda = self._info.profile, self._session, self._gpu.cuda
        if len(pixels) > profile.batch or max(pixels.shape[2:]) > profile.size:
            raise UsageError(
                f"{self._name}: takes {profile.batch} tiles of up to {profile.size} px, not shape {pixels.shape}; "
                f"lower {option('tile')} or {option('overlap')}, "
                "or rebuild it with fressdet-export and a higher --max-size"
            )
        shapes = _shapes(self._info, pixels.shape)
        with self._lock, self._gpu.current():
            host = {name: session.host[name][: math.prod(shape)] for name, shape in shapes.items()}
            host[IMAGE_INPUT].reshape(pixels.shape)[:] = pixels
            cuda.memcpy_htod_async(session.device[IMAGE_INPUT], host[IMAGE_INPUT], session.stream)
            started = session.context.set_input_shape(IMAGE_INPUT, pixels.shape) and session.context.execute_async_v3(
                session.stream.handle
            )
            for name in Prediction._fields:
                cuda.memcpy_dtoh_async(host[name], session.device[name], session.stream)
            session.stream.synchronize()
            if not started:
                raise self._info.stale(self._name, f"TensorRT could not run shape {pixels.shape} (its log is above)")
            return Prediction(*(host[name].reshape(shapes[name]).copy() for name in Prediction._fields))

"""ONNX Runtime: on the CPU with the native ops, or on CUDA."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fressdet import native
from fressdet.errors import ModelError, first_line
from fressdet.model.decode import Prediction
from fressdet.runtime.exported import IMAGE_INPUT, THRESHOLD_INPUT, read_onnx_header
from fressdet.runtime.fusion import fuse, lift_feeds
from fressdet.runtime.ort import ForkSafeSession, onnxruntime
from fressdet.spelling import option
from fressdet.threads import usable_cpus

_CUDA = "CUDAExecutionProvider"
_FATAL_ONLY = 4  # failures reach us as exceptions, and would be printed twice


class OnnxRunner:
    """Safe to call from several threads, and in a forked child.

    `build` is one of `native.available()`, its fast twin, or `native.STOCK`. A graph that was edited after its export
    runs on stock ONNX Runtime.
    """

    largest_side: int | None = None

    def __init__(
        self,
        model: bytes,
        name: str,
        build: str,
        threads: int | None = None,
        gpu: int | None = None,
        profile: Path | None = None,
    ) -> None:
        self.spec, _ = read_onnx_header(model, name)
        self.threads = threads or usable_cpus()
        fused = fuse(model, self.spec) if gpu is None and build != native.STOCK else None
        model, build = (fused, build) if fused else (model, native.STOCK)
        self.build = build
        self.backend = native.describe(build) if gpu is None else f"ONNX Runtime on CUDA (GPU {gpu})"
        self.is_native = self.takes_integers = build != native.STOCK
        self.largest_batch = 1 if gpu is None else 4  # one tile already fills a CPU's cores
        library = native.library_path(build) if self.is_native else None
        self._session = ForkSafeSession(partial(_start_session, model, name, library, self.threads, gpu, profile))
        self._takes_threshold = any(
            value.name == THRESHOLD_INPUT for value in self.session.get_overridable_initializers()
        )

    @property
    def session(self) -> Any:
        return self._session.get()

    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        if not self.is_native:
            return self._run({IMAGE_INPUT: pixels}, threshold)
        everywhere = np.ones((len(pixels), *pixels.shape[2:]), bool)
        return self._run(lift_feeds(pixels, everywhere), threshold)

    def run_integers(self, pixels: NDArray[Any], valid: NDArray[np.bool_], threshold: float = 0.0) -> Prediction:
        """Run tiles as `pipeline.runner.run_tiles` describes, where `takes_integers` allows it."""
        return self._run(lift_feeds(pixels, valid), threshold)

    def _run(self, feeds: dict[str, NDArray[Any]], threshold: float) -> Prediction:
        if self._takes_threshold:
            feeds[THRESHOLD_INPUT] = np.array(threshold, np.float32)
        return Prediction(*self.session.run(Prediction._fields, feeds))


def _start_session(
    model: bytes, name: str, library: Path | None, threads: int, gpu: int | None, profile: Path | None
) -> Any:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = threads
    options.add_session_config_entry("fressdet.threads", str(threads))
    # Between runs the cores belong to reading and suppression.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.enable_mem_pattern = False  # it would keep one more block for each size of tile
    if profile:
        options.enable_profiling, options.profile_file_prefix = True, str(profile)
    if gpu is not None:
        _require_cuda(name)
    try:
        if library:
            options.register_custom_ops_library(str(library))
        providers = ["CPUExecutionProvider"] if gpu is None else [(_CUDA, {"device_id": gpu, "use_tf32": 0})]
        session = onnxruntime.InferenceSession(model, options, providers, enable_fallback=False)
    except Exception as error:  # its errors share no base class
        raise ModelError(
            f"{name}: ONNX Runtime cannot load it ({first_line(error)}); export it again with fressdet-export"
        ) from error
    if gpu is not None and _CUDA not in session.get_providers():
        raise ModelError(
            f"{name}: ONNX Runtime could not start CUDA on GPU {gpu}; install the NVIDIA driver and "
            f"'onnxruntime-gpu[cuda,cudnn]', or use {option('device', 'cpu')}"
        )
    return session


def _require_cuda(name: str) -> None:
    if _CUDA not in onnxruntime.get_available_providers():
        raise ModelError(
            f"{name}: this ONNX Runtime has no CUDA; the two packages overwrite each other, so run "
            "pip uninstall onnxruntime onnxruntime-gpu, then pip install 'onnxruntime-gpu[cuda,cudnn]'"
        )
    onnxruntime.preload_dlls()  # finds CUDA and cuDNN in NVIDIA's wheels

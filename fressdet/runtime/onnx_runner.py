"""ONNX Runtime: on the CPU with the native ops, or on CUDA."""

from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
from numpy.typing import NDArray

from fressdet import native
from fressdet.errors import ModelError, first_line
from fressdet.model.decode import Prediction
from fressdet.model.spec import METADATA_KEY, read_header
from fressdet.runtime.exported import FORMAT_VERSION, IMAGE_INPUT, THRESHOLD_INPUT
from fressdet.threads import usable_cpus

_ARENA_BYTES = 512 << 20
_CUDA = "CUDAExecutionProvider"
_FATAL_ONLY = 4  # failures reach us as exceptions, and would be printed twice


class OnnxRunner:
    """Safe to call from several threads. `build` is one of `native.available()`, or `native.STOCK`."""

    largest_side: int | None = None

    def __init__(
        self,
        model: Path | bytes,
        name: str,
        build: str,
        threads: int | None = None,
        gpu: int | None = None,
        profile: Path | None = None,
    ) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = _FATAL_ONLY
        options.intra_op_num_threads = self.threads = threads or usable_cpus()
        options.add_session_config_entry("fressdet.threads", str(self.threads))
        # Between runs the cores belong to reading and suppression.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.enable_mem_pattern = False  # it would keep one more block for each size of tile
        if gpu is None and _share_one_arena():
            options.add_session_config_entry("session.use_env_allocators", "1")
        if profile:
            options.enable_profiling, options.profile_file_prefix = True, str(profile)
        if gpu is not None:
            _require_cuda(name)
        try:
            if gpu is None and build != native.STOCK:
                options.register_custom_ops_library(str(native.library_path(build)))
            providers = ["CPUExecutionProvider"] if gpu is None else [(_CUDA, {"device_id": gpu, "use_tf32": 0})]
            self.session = onnxruntime.InferenceSession(model, options, providers, enable_fallback=False)
        except Exception as error:  # its errors share no base class
            raise ModelError(
                f"{name}: ONNX Runtime cannot load it ({first_line(error)}); export it again with fressdet-export"
            ) from error
        if gpu is not None and _CUDA not in self.session.get_providers():
            raise ModelError(
                f"{name}: ONNX Runtime could not start CUDA on GPU {gpu}; install the NVIDIA driver and "
                "'onnxruntime-gpu[cuda,cudnn]', or use --device cpu"
            )
        metadata = self.session.get_modelmeta().custom_metadata_map
        self.spec, _ = read_header(metadata.get(METADATA_KEY), FORMAT_VERSION, name)
        self.backend = native.describe(build) if gpu is None else f"ONNX Runtime on CUDA (GPU {gpu})"
        self.is_native = gpu is None and build != native.STOCK
        self.largest_batch = 1 if gpu is None else 4  # one tile already fills a CPU's cores
        self._takes_threshold = any(
            value.name == THRESHOLD_INPUT for value in self.session.get_overridable_initializers()
        )

    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        feeds = {IMAGE_INPUT: pixels}
        if self._takes_threshold:
            feeds[THRESHOLD_INPUT] = np.array(threshold, np.float32)
        return Prediction(*self.session.run(Prediction._fields, feeds))


@cache
def _share_one_arena() -> bool:
    """A session's own arena grows in regions that never merge, and touches half as much memory again.

    This one starts as a single region, of which only the pages in use are ever resident.
    """
    memory = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    try:
        onnxruntime.create_and_register_allocator(
            memory, onnxruntime.OrtArenaCfg({"initial_chunk_size_bytes": _ARENA_BYTES})
        )
    except RuntimeError:  # the application has registered its own
        return False
    return True


def _require_cuda(name: str) -> None:
    if _CUDA not in onnxruntime.get_available_providers():
        raise ModelError(
            f"{name}: this ONNX Runtime has no CUDA; the two packages overwrite each other, so run "
            "pip uninstall onnxruntime onnxruntime-gpu, then pip install 'onnxruntime-gpu[cuda,cudnn]'"
        )
    onnxruntime.preload_dlls()  # finds CUDA and cuDNN in NVIDIA's wheels

"""Compiles the kernels with NVRTC, which needs no GPU and no toolkit beyond its wheels."""

import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from fressdet.errors import FressDetError, first_line
from fressdet.extras import require
from fressdet.spelling import option
from fressdet_trt.kernels import SOURCES, Kernel, definitions


class Compiled(NamedTuple):
    ptx: str
    log: str


@cache
def compile_kernel(kernel: Kernel, half: bool, target: str, *more_options: str) -> Compiled:
    """`target` is such as compute_86. One such as sm_86 also runs the assembler."""
    nvrtc = require("cuda.bindings.nvrtc", "tensorrt")
    options = [
        f"--gpu-architecture={target}",
        "--std=c++17",
        f"-I{SOURCES}",
        f"-I{_headers()}",
        *definitions(half),
        *more_options,
    ]
    try:
        _, program = nvrtc.nvrtcCreateProgram(kernel.source.read_bytes(), kernel.source.name.encode(), 0, [], [])
    except RuntimeError as error:
        raise FressDetError(
            f"NVRTC cannot be loaded ({first_line(error)}); install it with pip install nvidia-cuda-nvrtc==13.0.88"
        ) from error

    def text(size_of: Any, fetch: Any) -> str:
        buffer = bytearray(size_of(program)[1])
        fetch(program, buffer)
        return buffer.rstrip(b"\0").decode()

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [flag.encode() for flag in options])
        log = text(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise FressDetError(
                f"{kernel.source.name}: does not compile for {target} ({first_line(log or str(status))}); "
                f"use {option('plugins', False)}"
            )
        return Compiled(text(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _headers() -> Path:
    wheels = find_spec("nvidia")
    roots = [Path(folder, "cu13") for folder in (wheels and wheels.submodule_search_locations) or ()]
    for root in [*roots, Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))]:
        if (root / "include" / "cuda_fp16.h").is_file():
            return root / "include"
    raise FressDetError("cuda_fp16.h was not found; install it with pip install 'nvidia-cuda-runtime==13.0.*'")

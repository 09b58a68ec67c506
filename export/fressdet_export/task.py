"""`fressdet.export`."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fressdet import native
from fressdet.errors import UsageError
from fressdet.model.locate import Model, is_engine, is_exported, locate
from fressdet.model.spec import ModelSpec
from fressdet.publishing import write_and_warn
from fressdet.runtime.devices import parse_device
from fressdet.runtime.engine_file import Profile
from fressdet.runtime.exported import PIXEL_TYPES
from fressdet.runtime.gpu import Gpu
from fressdet.spelling import option
from fressdet.terminal import messages
from fressdet_export.cases import parity_cases
from fressdet_export.engine_export import EngineOptions, export_engine
from fressdet_export.graph import Form
from fressdet_export.onnx_export import export_onnx, open_exportable

PathLike = str | os.PathLike[str]

_FEWEST_LEVELS = 16  # a model whose values stay below this was trained on fractions


def export(
    model: Model,
    out: PathLike | None = None,
    *,
    engine: str | None = None,
    input: str = "float32",
    plugins: bool = True,
    max_batch: int = 1,
    max_size: int = 1536,
    timing_cache: PathLike | None = None,
    device: str = "cuda",
    check_on: Sequence[PathLike] = (),
    quiet: bool = False,
) -> Path:
    """Fold a model into ONNX or a TensorRT engine, as `fressdet export` does.

    Args:
        model: A checkpoint, a run's folder, the authors' `.pt` or a bundled name.
        out: The `.onnx` or `.engine` to write. By default the model's name, in the working folder.
        engine: "fp16" or "fp32" builds a TensorRT engine, or with an `.onnx` as `out` only its graph.
        input: The type of the pixels that the file takes: "float32", "uint8" or "uint16". Integers spare the host
            most of its work on a GPU. An engine that takes them refuses an image whose values are anything else.
        plugins: Whether the engine uses the CUDA plugins.
        max_batch: The engine's largest batch.
        max_size: The engine's largest tile side, a multiple of 64.
        timing_cache: TensorRT's timing cache. By default in FressDet's cache folder.
        device: The GPU to build for.
        check_on: Images on whose centres the export is also checked.
        quiet: Do not print how closely the export matched.

    Returns:
        The path that was written. Nothing is written unless it matches the checkpoint.

    Raises:
        ModelError: The model cannot be exported, or the export does not match it.
        UsageError: An argument is wrong.

    Example:
        >>> fressdet.export("runs/harbour", "harbour.onnx")
        PosixPath('harbour.onnx')
    """
    name = os.fspath(model)
    images = [os.fspath(image) for image in ([check_on] if isinstance(check_on, str | os.PathLike) else check_on)]
    out = Path(out or f"{locate(model).stem}.{'engine' if engine else 'onnx'}")
    if engine not in (None, "fp16", "fp32"):
        raise UsageError(f"{option('engine')} must be fp16 or fp32, not {engine!r}")
    if input not in PIXEL_TYPES:
        raise UsageError(f"{option('input')} must be float32, uint8 or uint16, not {input!r}")
    if not is_exported(out) or (is_engine(out) and not engine):
        raise UsageError(f"{out}: {option('out')} must end in .onnx, or in .engine together with {option('engine')}")
    gpu_number = parse_device(device)
    if gpu_number is None or max_size % 64 or max_size < 256 or max_batch < 1:
        raise UsageError(
            f"an engine needs {option('device', 'cuda')}, a {option('max_size')} from 256 that is a multiple of 64, "
            f"and a {option('max_batch')} from 1, not {device}, {max_size} and {max_batch}"
        )
    if out.exists() and any(os.path.exists(read) and out.samefile(read) for read in [str(locate(model)), *images]):
        raise UsageError(f"{out}: is a file that this export reads; choose another {option('out')}")
    checkpoint = open_exportable(name)
    _check_pixel_type(checkpoint.spec, input, name, is_engine(out))
    cache = Path(timing_cache) if timing_cache else None
    options = EngineOptions(engine or "fp32", plugins, Profile(max_batch, max_size), cache, input)
    gpu = Gpu(gpu_number, str(out)) if is_engine(out) else None
    cases = parity_cases(checkpoint, images, input, ragged=engine is not None or input != "float32")
    if gpu:
        matches = {"TensorRT": export_engine(checkpoint, name, cases, options, gpu, out)}
    else:
        form = options.form if engine else Form.FUSED
        data, parities = export_onnx(checkpoint, name, cases, form, options.half, input)
        write_and_warn(out, data)
        matches = {
            "function bodies" if build == native.STOCK else native.describe(build): parity
            for build, parity in parities.items()
        }
    for runner, parity in matches.items() if not quiet else ():
        messages.print(f"{runner}: {parity}")
    return out


def _check_pixel_type(spec: ModelSpec, pixel_type: str, name: str, is_for_engine: bool) -> None:
    """Refuse a file that could never be given the imagery that its model was trained on."""
    if pixel_type == "float32":
        return
    (low, high), remedy = spec.value_range, f"use {option('input', 'float32')}"
    if not _FEWEST_LEVELS <= high <= np.iinfo(pixel_type).max or any(band.mean < 0 for band in spec.bands):
        raise UsageError(
            f"{name}: was trained on values from {low:.6g} to {high:.6g}, which {pixel_type} cannot hold; {remedy}"
        )
    if is_for_engine and spec.zoom != 1:
        raise UsageError(
            f"{name}: resizes every image by {spec.zoom:g}, so an engine gets fractions, not {pixel_type}; {remedy}"
        )

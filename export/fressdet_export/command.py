"""`fressdet-export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from fressdet import terminal
from fressdet.errors import UsageError
from fressdet.terminal import messages, results

app = terminal.application()


@app.command()
def export(
    model: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="A checkpoint, the authors' .pt, or a bundled name: demo, ships, trees."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: MODEL's name with .onnx or .engine, in this folder.")
    ] = None,
    engine: Annotated[
        Literal["fp16", "fp32"] | None,
        typer.Option(help="Build a TensorRT engine. With --out FILE.onnx, write only its graph, which needs no GPU."),
    ] = None,
    plugins: Annotated[
        bool, typer.Option(help="Use the CUDA plugins in the engine, or the ops' standard ONNX bodies.")
    ] = True,
    max_batch: Annotated[int, typer.Option(min=1, help="The engine's largest batch.")] = 1,
    max_size: Annotated[int, typer.Option(min=256, help="The engine's largest tile side, a multiple of 64.")] = 1536,
    timing_cache: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: in FressDet's cache folder.")
    ] = None,
    device: Annotated[str, typer.Option(help="The GPU to build for: cuda or cuda:N.")] = "cuda",
    check_on: Annotated[
        list[str] | None, typer.Option(metavar="IMAGE", help="Also check on this image's centre. Repeatable.")
    ] = None,
) -> None:
    """Fold a model into ONNX or a TensorRT engine. The file is kept only if it matches the checkpoint."""
    from fressdet import native
    from fressdet.files import write_atomically
    from fressdet.model.locate import is_engine, is_exported, locate
    from fressdet.runtime.devices import parse_device
    from fressdet.runtime.engine_file import Profile
    from fressdet.runtime.gpu import Gpu
    from fressdet_export.engine_export import EngineOptions, export_engine
    from fressdet_export.graph import Form
    from fressdet_export.onnx_export import export_onnx, open_exportable
    from fressdet_export.parity import parity_cases

    out = out or Path(f"{locate(model).stem}.{'engine' if engine else 'onnx'}")
    if not is_exported(out) or (is_engine(out) and not engine):
        raise UsageError(f"{out}: --out must end in .onnx, or in .engine together with --engine")
    gpu_number = parse_device(device)
    if gpu_number is None or max_size % 64:
        raise UsageError(
            f"an engine needs --device cuda and a --max-size that is a multiple of 64, not {device} and {max_size}"
        )
    checkpoint = open_exportable(model)
    options = EngineOptions(engine or "fp32", plugins, Profile(max_batch, max_size), timing_cache)
    gpu = Gpu(gpu_number, str(out)) if is_engine(out) else None
    cases = parity_cases(checkpoint, check_on or ())
    if gpu:
        messages.print(f"TensorRT: {export_engine(checkpoint, model, cases, options, gpu, out)}")
    else:
        data, parities = export_onnx(checkpoint, model, cases, options.form if engine else Form.FUSED, engine == "fp16")
        write_atomically(out, data)
        for build, parity in parities.items():
            messages.print(f"{'function bodies' if build == native.STOCK else native.describe(build)}: {parity}")
    results.print(str(out))


def main() -> None:
    terminal.run(app)

"""`fressdet-export`, which is also `fressdet export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from fressdet import terminal
from fressdet.terminal import results

app = terminal.application()


@app.command()
def export(
    model: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="A checkpoint, the authors' .pt, a run's folder, or a bundled name."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: MODEL's name with .onnx or .engine, in this folder.")
    ] = None,
    engine: Annotated[
        Literal["fp16", "fp32"] | None,
        typer.Option(help="Build a TensorRT engine. With --out FILE.onnx, write only its graph, which needs no GPU."),
    ] = None,
    pixel_type: Annotated[
        Literal["float32", "uint8", "uint16"],
        typer.Option("--input", help="The type of the pixels that it takes. Integers are quicker to send to a GPU."),
    ] = "float32",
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
    from fressdet_export.task import export

    written = export(
        model,
        out,
        engine=engine,
        input=pixel_type,
        plugins=plugins,
        max_batch=max_batch,
        max_size=max_size,
        timing_cache=timing_cache,
        device=device,
        check_on=check_on or (),
    )
    results.print(str(written))


def main() -> None:
    terminal.run(app)

"""`fressdet detect`."""

import os
import time
from contextlib import closing
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from fressdet.extras import require
from fressdet.terminal import DeviceOption, ModelOption, PrecisionOption, ThreadsOption, messages, progress_bar

if TYPE_CHECKING:
    from fressdet.batch.job import Summary
    from fressdet.batch.workers import Workers
    from fressdet.loading import Hardware

BandsOption = Annotated[str | None, typer.Option(metavar="3,2,1,4", help="Bands to read, by number from 1 or by name.")]
AxesOption = Annotated[
    str | None, typer.Option(help="Order of a .npy's axes: band,row,col or row,col,band or band,col,row.")
]


def detect(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT", help="Files, folders, globs, or anything GDAL opens.")
    ],
    model: ModelOption,
    out: Annotated[
        str,
        typer.Option(
            metavar="FILE_OR_DIR", help="A file gets one layer, a folder a file for each input, and - is stdout."
        ),
    ] = "-",
    form: Annotated[
        str | None,
        typer.Option(
            "--format", help="geojson, gpkg, parquet, csv, dota or yolo-obb. Default: by --out, else geojson."
        ),
    ] = None,
    conf: Annotated[float | None, typer.Option(help="The lowest score to keep. Default: the model's own.")] = None,
    iou: Annotated[
        float | None, typer.Option(help="Boxes that overlap by more are one object. Default: the model's own.")
    ] = None,
    bands: BandsOption = None,
    classes: Annotated[str | None, typer.Option(metavar="car,bus", help="Classes to keep.")] = None,
    tile: Annotated[int | None, typer.Option(help="The longest side run at once. Default: about 1536.")] = None,
    overlap: Annotated[
        int | None, typer.Option(help="The least that tiles share. Default: the model's object length.")
    ] = None,
    rescale: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="Map these values onto the model's range.")
    ] = None,
    resample: Annotated[bool, typer.Option("--resample", help="Resample to the model's ground resolution.")] = False,
    stack: Annotated[bool, typer.Option("--stack", help="The inputs are the bands of one image.")] = False,
    companion: Annotated[
        list[str] | None,
        typer.Option(metavar="OLD=NEW", help="Add the bands of the file whose path has NEW for OLD. Repeatable."),
    ] = None,
    axes: AxesOption = None,
    crs: Annotated[str | None, typer.Option(metavar="EPSG:N", help="Use this CRS in place of the file's own.")] = None,
    pixel_coords: Annotated[bool, typer.Option("--pixel-coords", help="Write pixels, not map coordinates.")] = False,
    preview: Annotated[bool, typer.Option("--preview", help="Also draw the boxes in NAME.preview.png.")] = False,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    device: DeviceOption = None,
    precision: PrecisionOption = None,
    threads: ThreadsOption = None,
) -> None:
    """Find oriented objects in rasters. A stopped job resumes when the same command runs again."""
    from fressdet.batch.destination import choose_destination
    from fressdet.batch.inputs import expand
    from fressdet.batch.job import Job, Reporter, Summary
    from fressdet.batch.journal import open_journal
    from fressdet.loading import Hardware, model_digest
    from fressdet.pipeline.options import Options, parse_list, parse_range
    from fressdet.pipeline.scan import class_ids

    started = time.monotonic()
    options = Options(
        conf, iou, parse_list(bands), parse_list(classes), tile, overlap, parse_range(rescale), resample, axes, crs
    )
    items, failures = expand(inputs, stack, companion or ())
    several = len(items) > 1 or (not stack and os.path.isdir(inputs[0]))
    destination = choose_destination(out, form, items, several, pixel_coords)
    summary = Summary(failures=list(map(str, failures)))
    with closing(_workers(model, Hardware(device, precision, threads), cluster)) as workers:
        class_ids(workers.spec, options.classes)
        settings = {
            "model": model_digest(model),
            "precision": precision or "float32",
            "pixel_coords": pixel_coords,
            "format": destination.form,
        }
        try:
            with open_journal(destination.journal) as journal, progress_bar() as progress:
                if changed := journal.begin_job(settings | asdict(options)):
                    messages.print(f"{', '.join(changed)} changed since the last run, so the job starts afresh")
                options = options.fitted(workers.largest_side)
                Job(
                    items,
                    companion or (),
                    options,
                    destination,
                    preview,
                    workers,
                    journal,
                    Reporter(messages.print, progress),
                    summary,
                ).run()
        except KeyboardInterrupt:
            messages.print("Stopped." + " Run the same command to resume." * bool(destination.journal))
            raise typer.Exit(130) from None
    # After a failure the journal stays, so that the next run redoes only what failed.
    if destination.journal and not (
        summary.failures and (summary.finished or summary.tiles_run or summary.tiles_resumed)
    ):
        destination.journal.unlink(missing_ok=True)
    _report(summary, out, time.monotonic() - started)


def _workers(model: str, hardware: "Hardware", cluster: str | None) -> "Workers":
    if cluster:
        require("distributed", "cluster")
        from fressdet.batch.cluster import ClusterWorkers

        return ClusterWorkers(cluster, model, hardware)
    from fressdet.batch.workers import LocalWorkers
    from fressdet.loading import load_backend

    return LocalWorkers(load_backend(model, hardware))


def _report(summary: "Summary", out: str, seconds: float) -> None:
    def counted(count: int, one: str, many: str) -> str:
        return f"{count} {one if count == 1 else many}"

    for failure in summary.failures:
        messages.print(f"error: {failure}")
    if summary.finished or len(summary.failures) > 1:
        parts = [
            f"{counted(summary.boxes, 'box', 'boxes')} from {counted(summary.finished, 'image', 'images')} in "
            f"{seconds:.1f} s"
        ]
        if summary.tiles_resumed or summary.inputs_resumed:
            parts.append(f"resumed with {summary.inputs_resumed} images and {summary.tiles_resumed} tiles done")
        if summary.failures:
            parts.append(f"{len(summary.failures)} failed")
        messages.print(", ".join(parts) + (f": {out}" if out != "-" and summary.finished else ""))
    if summary.failures:
        raise typer.Exit(1)

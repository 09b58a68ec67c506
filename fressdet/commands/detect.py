"""`fressdet detect`."""

import time
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fressdet.commands.flags import with_flags
from fressdet.errors import UsageError
from fressdet.extras import require
from fressdet.pipeline.options import RULES, Options
from fressdet.terminal import DeviceOption, ModelOption, PrecisionOption, ThreadsOption, messages, progress_bar

if TYPE_CHECKING:
    from fressdet.batch.job import Summary
    from fressdet.batch.workers import Workers
    from fressdet.loading import Hardware


@with_flags(*RULES)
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
            "--format",
            help="geojson, gpkg, shp, fgb, kml, parquet, csv, dota or yolo-obb. Default: by --out, else geojson.",
        ),
    ] = None,
    *,
    options: Options,
    stack: Annotated[bool, typer.Option("--stack", help="The inputs are the bands of one image.")] = False,
    companion: Annotated[
        list[str] | None,
        typer.Option(metavar="OLD=NEW", help="Add the bands of the file whose path has NEW for OLD. Repeatable."),
    ] = None,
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
    from fressdet.pipeline.region import Region
    from fressdet.pipeline.scan import class_ids
    from fressdet.raster.gdal_settings import command_settings
    from fressdet.raster.paths import is_searched, skipped_warning

    started = time.monotonic()
    if stack and options.mosaic:
        raise UsageError("--stack makes the inputs one image's bands; with --mosaic, pair them by --companion")
    items, failures, skipped = expand(inputs, stack, companion or ())
    several = len(items) > 1 or (not stack and is_searched(Path(inputs[0])))
    destination = choose_destination(out, form, several, pixel_coords, options.mosaic)
    region = Region.read(options)
    if items and not destination.is_folder:
        destination.check_spares(items[0], (file for item in items for file in item.files), region.areas)
    for warning in [*region.notes, *([skipped_warning(skipped)] if skipped else [])]:
        messages.print(f"warning: {warning}")
    summary = Summary(failures=list(map(str, failures)))
    with command_settings(), closing(_workers(model, Hardware(device, precision, threads), cluster)) as workers:
        class_ids(workers.spec, options.classes)
        settings = {
            "model": model_digest(model),
            "precision": precision or "float32",
            "pixel_coords": pixel_coords,
            "format": destination.form,
            **asdict(options),
            "nodata": None if options.nodata is None else repr(options.nodata),  # NaN never equals itself
            **{name: area and area.digest() for name, area in region._asdict().items()},
        }
        try:
            with open_journal(destination.journal) as journal, progress_bar() as progress:
                if changed := journal.begin_job(settings):
                    messages.print(f"{', '.join(changed)} changed since the last run, so the job starts afresh")
                Job(
                    items,
                    companion or (),
                    options.fitted(workers.largest_side),
                    region,
                    destination,
                    preview,
                    workers,
                    journal,
                    Reporter(messages.print, progress),
                    summary,
                ).run()
        except KeyboardInterrupt:
            messages.print("Stopped. Run the same command to resume." if destination.journal else "Stopped.")
            raise typer.Exit(130) from None
    # After a failure the journal stays, so that the next run redoes only what failed.
    if destination.journal and not summary.failures:
        destination.journal.unlink(missing_ok=True)
    _report(summary, out, time.monotonic() - started)


def _workers(model: str, hardware: "Hardware", cluster: str | None) -> "Workers":
    if cluster:
        require("distributed", "cluster")
        from fressdet.batch.cluster import ClusterWorkers

        return ClusterWorkers(cluster, model, hardware)
    from fressdet.batch.workers import LocalWorkers

    return LocalWorkers(model, hardware)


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

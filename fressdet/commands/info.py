"""`fressdet info`."""

import json
from contextlib import closing
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fressdet import __version__
from fressdet.errors import InputError, UsageError
from fressdet.host.extras import require
from fressdet.host.terminal import JsonOption, results
from fressdet.pipeline.flags import with_flags
from fressdet.pipeline.options import Options

if TYPE_CHECKING:
    from fressdet.model.architecture import Architecture

_PAPER_BANDS = _PAPER_CLASSES = 8
_MOST_LISTED = 10
_SAID_ONLY_IF_SET = ("parent", "pixel_sizes", "reflectance", "holdout_seed")


@with_flags("bands", "axes", "crs", "nodata", "rescale", "resample", "scale", "pixel_size")
def info(
    target: Annotated[
        str | None,
        typer.Argument(metavar="FILE", help="A model, a raster or a result. With none, describe this installation."),
    ] = None,
    arch: Annotated[
        str | None,
        typer.Option(metavar="KEY=VALUE,...", help="Describe a variant of the network, with 8 bands and 8 classes."),
    ] = None,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="With a raster: show what this model would be given.")
    ] = None,
    *,
    options: Options,
    as_json: JsonOption = False,
) -> None:
    """Describe this installation, a model, a raster, a result or an architecture."""
    from fressdet.model.architecture import parse_architecture
    from fressdet.model.locate import names_a_model

    if arch is not None:
        if target or model:
            raise UsageError("--arch describes an architecture alone; leave out the model or raster")
        facts = _network(parse_architecture(arch), _PAPER_BANDS, _PAPER_CLASSES)
    elif target and not names_a_model(target):
        facts = (None if model else _result(target)) or _raster(target, model, options)
    elif named := target or model:
        facts = _model(named)
    else:
        facts = _installation()
    facts = json.loads(json.dumps(facts), parse_constant=str)  # JSON has no NaN, which a nodata value may be
    results.print(json.dumps(facts, indent=2) if as_json else "\n".join(_lines(facts)))


def _lines(facts: dict[str, Any]) -> list[str]:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(
                f"{key.replace('_', ' ')} {text(item)}"
                for key, item in value.items()
                if item not in (None, "", [], {}) and key != "wkt"
            )
        if isinstance(value, list | tuple):
            return ", ".join(map(text, value))
        return f"{value:.7g}" if isinstance(value, float) else "unknown" if value is None else str(value)

    lines = []
    for key, value in facts.items():
        if key in ("inputs", "failed") and value and len(value) > _MOST_LISTED:
            value = [*value[:_MOST_LISTED], f"and {len(value) - _MOST_LISTED} more, which --json lists"]
        if value is None and key in _SAID_ONLY_IF_SET:
            continue
        is_list = isinstance(value, list | tuple) and len(value) > 0
        has_a_line_each = is_list and (key in ("warnings", "inputs") or isinstance(value[0], dict))
        for index, row in enumerate(value if has_a_line_each else [value]):
            label = key.replace("_", " ") if index == 0 else ""
            if text(row):
                lines.append(f"{label:16}{text(row)}")
    return lines


def _installation() -> dict[str, Any]:
    from importlib.util import find_spec

    import rasterio

    from fressdet import native
    from fressdet.host.threads import usable_cpus
    from fressdet.model.locate import installed_models
    from fressdet.runtime.ort import onnxruntime
    from fressdet.storage.files import cache_folder

    extras = {"train": "torch", "tensorrt": "tensorrt", "cluster": "distributed"}
    return {
        "version": __version__,
        "backend": native.describe(native.default_build()),
        "native_builds": native.available(),
        "threads": usable_cpus(),
        "onnxruntime": onnxruntime.__version__,
        "gdal": rasterio.__gdal_version__,
        "extras": [extra for extra, module in extras.items() if find_spec(module)],
        "models": installed_models(),
        "cache": str(cache_folder()),
    }


def _network(architecture: "Architecture", bands: int, classes: int) -> dict[str, Any]:
    from fressdet.model import cost
    from fressdet.model.parameters import weight_shapes

    if architecture.variations:
        require("torch", "train")
        from fressdet.variants.build import variant_shapes

        shapes = variant_shapes(architecture, bands, classes)
    else:
        shapes = weight_shapes(architecture, bands, classes)
    return {
        "architecture": asdict(architecture),
        "parameters": cost.parameters(shapes),
        "multiply_adds": cost.multiply_adds(shapes, architecture),
        "counted_at": "{}x{}x{}".format(bands, *cost.PAPER_SIZE),
    }


def _model(model: str) -> dict[str, Any]:
    from fressdet import native
    from fressdet.loading import read_spec
    from fressdet.model.locate import is_engine, locate
    from fressdet.runtime.engine_file import read_engine

    spec, path = read_spec(model), locate(model)
    stored = {key: value for key, value in asdict(spec).items() if key not in spec.identity}
    stored["look"] = "recorded" if spec.look else None  # its hundreds of numbers would tell a reader nothing
    facts = {"model": spec.identity} | stored | _network(spec.architecture, len(spec.bands), len(spec.classes))
    if is_engine(path):
        engine = read_engine(path)[1]
        return facts | {
            "backend": engine.backend,
            "rebuild": engine.command,
        }
    return facts | {"backend": "PyTorch" if spec.architecture.variations else native.describe(native.default_build())}


def _result(location: str) -> dict[str, Any] | None:
    """Return None for a file that may be a raster."""
    from fressdet.outputs.reading import format_at, read_result

    if format_at(location) is None:
        return None
    try:
        result = read_result(location)
    except InputError:
        if location.lower().endswith((".gpkg", ".json", ".kml", ".csv")):  # GDAL has rasters in each of these too
            return None
        raise
    return result.facts() if result.record or result.has_boxes else None


def _raster(location: str, model: str | None, options: Options) -> dict[str, Any]:
    import numpy as np

    from fressdet.loading import read_spec
    from fressdet.pipeline.scan import Scan
    from fressdet.pipeline.view import hints_for
    from fressdet.raster.bands.choice import choose_bands, sample_pixels
    from fressdet.raster.reader import Hints, open_with

    spec = read_spec(model) if model else None
    options = options.over(spec.defaults) if spec else options
    hints = hints_for(spec, options) if spec else Hints(options.axes, options.crs, options.nodata, options.bands)
    with closing(open_with(location, hints)) as source:
        scan = Scan(spec, source, options) if spec else None
        choice = scan.image.choice if scan else choose_bands(source, None, options.bands)
        rows = []
        for index, (band, values) in enumerate(
            zip(source.bands, sample_pixels(source, range(len(source.bands))), strict=True)
        ):
            known = values[np.isfinite(values) & (values != band.nodata)]
            nodata = band.nodata if band.nodata is None or np.isfinite(band.nodata) else str(band.nodata)
            extremes = [float(known.min()), float(known.max())] if known.size else None
            rows.append(
                {
                    "number": index + 1,
                    "name": band.name,
                    "type": band.dtype,
                    "nodata": nodata,
                    **({"wavelength": band.wavelength} if band.wavelength else {}),
                    **(dict(zip(("scale", "offset"), band.scaling, strict=True)) if band.scaling else {}),
                    "sampled_range": extremes,
                }
            )
        place, resolution = source.georeference, source.resolution()
        return {
            "width": source.cols,
            "height": source.rows,
            **({"axes": source.guessed_axes} if source.guessed_axes else {}),
            "bands": rows,
            "bands_read": [index + 1 for first in choice.data for index in choice.stored(first)],
            "mask_bands": [index + 1 for index in choice.alpha],
            "crs": place.crs.to_string() if place else None,
            "resolution": resolution,
            "centre": place.to_lonlat(np.array([source.cols, source.rows]) / 2).tolist()
            if place and place.is_on_earth and resolution
            else None,
            **({"tiles": len(scan.tiles)} if scan else {}),
            "warnings": scan.warnings([]) if scan else [*source.notes, *choice.notes],
        }

"""The formats that hold a map layer. Each writes its batches as they come."""

import csv
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from fressdet.detections import Detections
from fressdet.errors import first_line
from fressdet.outputs.features import Features, Layer, to_features
from fressdet.outputs.geojson import geojson_chunks

_ROWS_A_WRITE = 20_000


def _write_geojson(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    with path.open("w", encoding="utf-8") as stream:
        stream.writelines(geojson_chunks(batches, layer, warnings=notes))


def _write_csv(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    def as_text(value: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow([*to_features(Detections(), layer).columns, "coordinate_system", "WKT"])
        system = itertools.repeat("pixels" if layer.crs is None else "WGS 84")
        for shapes, columns in batches:
            rows = zip(
                *(column.tolist() for column in columns.values()), system, shapely.to_wkt(shapes, -1), strict=False
            )
            writer.writerows(map(as_text, row) for row in rows)


def _gathered(batches: Iterable[Features], layer: Layer) -> Iterator[Features]:
    """Larger batches, and at least one, so that an empty layer has its columns."""
    empty = to_features(Detections(), layer)
    waiting, rows = [empty], 0
    for batch in itertools.chain(batches, [None]):
        if batch is not None:
            waiting.append(batch)
            rows += len(batch.shapes)
        if batch is None or rows >= _ROWS_A_WRITE:
            columns = {name: np.concatenate([part.columns[name] for part in waiting]) for name in empty.columns}
            yield Features(np.concatenate([part.shapes for part in waiting]), columns)
            waiting, rows = [empty], 0


def _write_geopackage(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    import pyogrio.errors
    import pyogrio.raw

    about = {"DESCRIPTION": "Pixel coordinates, with y pointing down"} if layer.crs is None else {}
    for index, (shapes, columns) in enumerate(_gathered(batches, layer)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of the partial file's extension, and of pixels having no CRS
                pyogrio.raw.write(
                    str(path),
                    shapely.to_wkb(shapes),
                    list(columns.values()),
                    list(columns),
                    layer="detections",
                    driver="GPKG",
                    geometry_type="Polygon",
                    crs=layer.crs.to_wkt() if layer.crs else None,
                    append=index > 0,
                    promote_to_multi=False,
                    layer_options=about,
                )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise OSError(first_line(error)) from error


def _write_geoparquet(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    import pyarrow
    import pyarrow.parquet

    # A null CRS says that it is unknown. Left out, it would mean longitude and latitude.
    crs = layer.crs.to_dict(projjson=True) if layer.crs else None
    geometry: dict[str, object] = {"encoding": "WKB", "geometry_types": [], "crs": crs}
    about = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": geometry}}
    fields = [
        (name, pyarrow.string() if column.dtype == object else pyarrow.from_numpy_dtype(column.dtype))
        for name, column in to_features(Detections(), layer).columns.items()
    ]
    schema = pyarrow.schema([*fields, ("geometry", pyarrow.binary())], {"geo": json.dumps(about)})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for shapes, columns in _gathered(batches, layer):
            writer.write_table(pyarrow.table({**columns, "geometry": shapely.to_wkb(shapes)}, schema))


class LayerFormat(NamedTuple):
    suffixes: tuple[str, ...]
    in_own_crs: bool  # else in WGS 84
    write: Callable[[Path, Iterable[Features], Layer, Sequence[str]], None]


LAYER_FORMATS = {
    "geojson": LayerFormat((".geojson", ".json"), False, _write_geojson),
    "gpkg": LayerFormat((".gpkg",), True, _write_geopackage),
    "parquet": LayerFormat((".parquet", ".geoparquet"), True, _write_geoparquet),
    "csv": LayerFormat((".csv",), False, _write_csv),
}

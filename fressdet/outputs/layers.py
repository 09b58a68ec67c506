"""The formats that hold a map layer. Each writes its batches as they come."""

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from fressdet.detections import Detections
from fressdet.errors import first_line, silencing
from fressdet.outputs.features import Features, Layer, column_types, to_features
from fressdet.outputs.geojson import geojson_chunks
from fressdet.raster.map_layer import OUR_LAYER

_ROWS_A_WRITE = 20_000
# A Shapefile's field names have at most ten characters, and GDAL would cut the longer ones as it sees fit.
_SHAPEFILE_FIELDS = {"pixel_length": "pixel_len", "pixel_width": "pixel_wid", "pixel_angle": "pixel_ang"}


def _write_geojson(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    with path.open("w", encoding="utf-8") as stream:
        stream.writelines(geojson_chunks(batches, layer, warnings=notes))


def _write_csv(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    def as_text(value: object) -> object:
        """Put a quote before text that starts like a formula, which a spreadsheet would run."""
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow([*column_types(layer), "coordinate_system", "WKT"])
        system = itertools.repeat("pixels" if layer.crs is None else "WGS 84")
        for shapes, columns in batches:
            rows = zip(
                *(column.tolist() for column in columns.values()), system, shapely.to_wkt(shapes, -1), strict=False
            )
            writer.writerows(map(as_text, row) for row in rows)


def _gathered(batches: Iterable[Features], layer: Layer) -> Iterator[Features]:
    """Join small batches into larger ones. There is always at least one, so that an empty layer has its columns."""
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


def _write_with_gdal(
    path: Path,
    batches: Iterable[Features],
    layer: Layer,
    driver: str,
    renamed: Mapping[str, str] | None = None,
    **settings: Any,
) -> None:
    import pyogrio.errors
    import pyogrio.raw

    from fressdet.outputs.arrow import GEOMETRY_COLUMN, arrow_stream

    rows = _gathered(map(_as_multipolygons, batches) if layer.has_cut_boxes else batches, layer)
    try:
        # GDAL warns that a layer in pixels has no CRS.
        with silencing(UserWarning, RuntimeWarning), arrow_stream(rows, layer, renamed or {}) as stream:
            pyogrio.raw.write_arrow(
                stream,
                str(path.absolute()),
                layer=OUR_LAYER,
                driver=driver,
                geometry_name=GEOMETRY_COLUMN,
                geometry_type="MultiPolygon" if layer.has_cut_boxes else "Polygon",
                crs=layer.crs.to_wkt() if layer.crs else None,
                **settings,
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(first_line(error)) from error


def _as_multipolygons(batch: Features) -> Features:
    parts, owners = shapely.get_parts(batch.shapes, return_index=True)
    return batch._replace(shapes=shapely.multipolygons(parts, indices=owners) if len(parts) else batch.shapes)


def _write_geopackage(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    """Write our layer. A file that exists keeps its other layers."""
    about = {"DESCRIPTION": "Pixel coordinates, with y pointing down"} if layer.crs is None else {}
    version = {"VERSION": "1.2"}  # GDAL before 3.7, which many a QGIS has, warns of a later one
    _write_with_gdal(path, batches, layer, "GPKG", dataset_options=version, layer_options=about)


def _write_shapefile(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    limit = {"2GB_LIMIT": "YES"}  # other programs cannot read past it
    _write_with_gdal(path, batches, layer, "ESRI Shapefile", _SHAPEFILE_FIELDS, encoding="UTF-8", layer_options=limit)


def _write_flatgeobuf(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    _write_with_gdal(path, batches, layer, "FlatGeobuf")


def _write_kml(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    _write_with_gdal(path, batches, layer._replace(has_cut_boxes=False), "KML")


def _write_geoparquet(path: Path, batches: Iterable[Features], layer: Layer, notes: Sequence[str]) -> None:
    from fressdet.outputs.geoparquet import write_geoparquet

    write_geoparquet(path, _gathered(batches, layer), layer, _ROWS_A_WRITE)


class LayerFormat(NamedTuple):
    suffixes: tuple[str, ...]
    in_own_crs: bool  # else in WGS 84
    write: Callable[[Path, Iterable[Features], Layer, Sequence[str]], None]
    sidecars: tuple[str, ...] = ()  # that we write, or that a GIS derives from what we write


LAYER_FORMATS = {
    "geojson": LayerFormat((".geojson", ".json"), False, _write_geojson),
    "gpkg": LayerFormat((".gpkg",), True, _write_geopackage),
    "shp": LayerFormat((".shp",), True, _write_shapefile, (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")),
    "fgb": LayerFormat((".fgb",), True, _write_flatgeobuf),
    "kml": LayerFormat((".kml",), False, _write_kml),
    "parquet": LayerFormat((".parquet", ".geoparquet"), True, _write_geoparquet),
    "csv": LayerFormat((".csv",), False, _write_csv),
}

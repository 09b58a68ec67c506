"""GeoJSON, as RFC 7946 has it, written as a stream."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import shapely

from fressdet.detections import Detections
from fressdet.outputs.features import Features, Layer, to_features
from fressdet.raster.georeference import WGS84


def geojson_chunks(batches: Iterable[Features], layer: Layer, **members: Any) -> Iterator[str]:
    """Yield the text in pieces, with one feature on each line. `members` are added to the collection's own keys."""
    header = {"type": "FeatureCollection", "coordinate_system": "pixels" if layer.crs is None else "WGS 84", **members}
    yield json.dumps(header)[:-1] + ', "features": ['
    separator = "\n"
    for shapes, columns in batches:
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        for geometry, row in zip(shapely.to_geojson(shapes), rows, strict=True):
            properties = json.dumps(dict(zip(columns, row, strict=True)))
            yield f'{separator}{{"type": "Feature", "properties": {properties}, "geometry": {geometry}}}'
            separator = ",\n"
    yield "\n]}\n"


def to_geojson(found: Detections, pixel_coords: bool = False, **members: Any) -> bytes:
    layer = Layer(None if pixel_coords or found.georeference is None else WGS84)
    return "".join(
        geojson_chunks([to_features(found, layer)], layer, **{"warnings": found.warnings} | members)
    ).encode()

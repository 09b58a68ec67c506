"""GeoParquet 1.1, with shapes as WKB."""

import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from arro3.io import write_parquet

from fressdet.outputs.arrow import GEOMETRY_COLUMN, arrow_stream
from fressdet.outputs.features import Features, Layer


def write_geoparquet(path: Path, batches: Iterable[Features], layer: Layer, group_rows: int) -> None:
    """Write the batches, holding only about `group_rows` rows in memory at a time."""
    # A null CRS says that it is unknown. Left out, it would mean longitude and latitude.
    crs = layer.crs.to_dict(projjson=True) if layer.crs else None
    geometry: dict[str, object] = {"encoding": "WKB", "geometry_types": [], "crs": crs}
    about = {"version": "1.1.0", "primary_column": GEOMETRY_COLUMN, "columns": {GEOMETRY_COLUMN: geometry}}
    metadata = {"geo": json.dumps(about)}

    # arro3 panics if a write fails, as on a full disk. So it writes to memory, which we empty between batches.
    with path.open("wb") as file, io.BytesIO() as encoded:

        def save_encoded() -> None:
            file.write(encoded.getvalue())
            encoded.seek(0)
            encoded.truncate()

        def saving_between(batches: Iterable[Features]) -> Iterator[Features]:
            for batch in batches:
                yield batch
                save_encoded()

        with arrow_stream(saving_between(batches), layer, {}, metadata) as stream:
            write_parquet(
                stream, encoded, compression="snappy", key_value_metadata=metadata, max_row_group_size=group_rows
            )
        save_encoded()

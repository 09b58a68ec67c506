"""Map layers drawn over a raster that lies at `UTM`."""

import numpy as np
import pyogrio.raw
import rasterio.warp
import shapely

from support import UTM


def write_layer(path, shapes_in_pixels, crs=UTM["crs"], layer=None, **fields):
    def to_map(pixels):
        return np.column_stack(rasterio.warp.transform(UTM["crs"], crs, *(UTM["transform"] @ pixels.T)))

    geometry = shapely.to_wkb(shapely.transform(np.array(shapes_in_pixels, object), to_map))
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    pyogrio.raw.write(path, geometry, columns, list(fields), layer=layer, geometry_type="Unknown", crs=crs)
    return path

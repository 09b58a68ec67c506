"""Map layers and synthetic rasters for the tests of real-world input."""

import json

import numpy as np
import pyogrio.raw
import rasterio.warp
import shapely
from rasterio.transform import Affine

from support import UTM, write_raster

SHIPS = np.array([(70, 60, 0.4), (200, 190, -1.0), (310, 80, 1.3)])  # x, y and heading


def radar_scene(seed=0):
    """Synthetic 8-bit amplitude, shaped (1, 256, 384): speckled water and the three `SHIPS`."""
    rows, cols = np.indices((256, 384))
    brightness = np.full(rows.shape, 22.0)
    for x, y, heading in SHIPS:
        turned = ((cols - x) + 1j * (rows - y)) * np.exp(-1j * heading)
        brightness[np.hypot(turned.real / 23, turned.imag / 6) < 1] = 250
    speckle = np.sqrt(np.random.default_rng(seed).gamma(2, 0.5, rows.shape))
    return (brightness * speckle).clip(1, 255).astype(np.uint8)[None]


def assert_on_the_ships(centres):
    distances = np.linalg.norm(np.reshape(centres, (-1, 1, 2)) - SHIPS[:, :2], axis=2)
    assert len(distances) == len(SHIPS)
    assert distances.min(0).max() < 6


def write_layer(path, shapes, crs=UTM["crs"], layer=None):
    driver = "KML" if path.suffix == ".kml" else None
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [], [], layer=layer, driver=driver, geometry_type="Unknown", crs=crs
    )
    return path


def on_map(shape, crs=UTM["crs"], place=UTM):
    """A shape in a raster's pixels, in the coordinates of `crs`, by GDAL."""
    return shapely.transform(
        shape,
        lambda points: np.column_stack(rasterio.warp.transform(place["crs"], crs, *place["transform"] @ points.T)),
    )


def write_piece(path, pixels, top, left, rows, cols, place=UTM, **more):
    transform = place["transform"] @ Affine.translation(left, top)
    piece = pixels[:, top : top + rows, left : left + cols]
    return write_raster(path, piece, crs=place["crs"], transform=transform, **more)


def properties(outcome):
    return [feature["properties"] for feature in json.loads(outcome.out)["features"]]


def geometries(outcome):
    return [feature["geometry"] for feature in json.loads(outcome.out)["features"]]

"""Nodata that is not declared, values on another scale, and pixels that are not square."""

import numpy as np
import PIL.Image
import pytest
import rasterio.warp
from rasterio.transform import Affine

from support import UTM, assert_same_boxes, real_data, shapely_iou, write_raster
from support.gis import assert_on_the_ships, radar_scene

RADAR_FORMS = {
    "decibels": lambda amplitude: 20 * np.log10(amplitude / 255),
    "uncalibrated decibels": lambda amplitude: 20 * np.log10(amplitude * 9),
    "power": lambda amplitude: (amplitude / 255) ** 2,
    "power in the model's range": lambda amplitude: amplitude**2 / 255,
}


@pytest.mark.parametrize("form", RADAR_FORMS)
def test_radar_in_decibels_or_power_is_named_and_found(ships, form):
    pixels = RADAR_FORMS[form](radar_scene().astype(np.float32))
    kind = "decibels" if "decibels" in form else "power"
    (warning,) = ships.detect(pixels).warnings
    assert kind in warning
    assert "rescale='auto'" in warning
    found = ships.detect(pixels, rescale="auto")
    assert_on_the_ships(found.boxes[:, :2])
    assert kind in found.warnings[0]


@pytest.mark.parametrize("form", ["decibels", "power"])
def test_real_ships_are_found_in_decibels_and_power(ships, form):
    right = everything = 0
    for path in sorted(real_data("ships", "images", "val").iterdir())[::12]:
        amplitude = np.asarray(PIL.Image.open(path).convert("L"), np.float32).clip(0.5)
        expected, found = ships.detect(amplitude), ships.detect(RADAR_FORMS[form](amplitude), rescale="auto")
        right += (shapely_iou(expected.corners, found.corners) > 0.5).any(1).sum()
        everything += max(len(expected), len(found))
    assert right >= 0.85 * everything > 8


def test_amplitude_as_real_numbers_gets_no_warning(ships):
    assert not ships.detect(radar_scene().astype(np.float32)).warnings


def test_auto_gives_one_mapping_whatever_the_tiles(demo, scene):
    pixels = scene.pixels * np.arange(10, 18, dtype=np.uint16)[:, None, None] + 700
    whole, tiled = (demo.detect(pixels, rescale="auto", tile=tile) for tile in (None, 256))
    assert whole.warnings == tiled.warnings
    assert "coastal x" in whole.warnings[0]
    assert_same_boxes(whole, scene.truth, 0.7)


@pytest.mark.parametrize(("dtype", "marker"), [("float32", -9999), ("int16", -32768), ("uint16", 65535)])
@pytest.mark.parametrize("rescale", [None, "auto"])
def test_an_undeclared_collar_is_named_and_can_be_declared(demo, scene, tmp_path, dtype, marker, rescale):
    pixels = scene.pixels.astype(dtype)
    pixels[..., 300:] = marker
    path = write_raster(tmp_path / "a.tif", pixels)
    warnings = demo.detect(path, rescale=rescale).warnings
    assert f"nodata={marker}" in warnings[0]
    assert len(warnings) == (2 if rescale else 1)
    tagged = demo.detect(write_raster(tmp_path / "b.tif", pixels, nodata=marker), rescale=rescale)
    for image in (path, pixels):
        np.testing.assert_array_equal(demo.detect(image, nodata=marker, rescale=rescale).boxes, tagged.boxes)


def test_oblong_pixels_are_named_and_can_be_squared(demo, scene, tmp_path):
    degrees = 0.15 / 111_412  # of latitude, at 60 degrees north, where one of longitude is half as long
    place = {"crs": "EPSG:4326", "transform": Affine(degrees, 0, 10, 0, -degrees, 60)}
    path = write_raster(tmp_path / "a.tif", scene.pixels.repeat(2, 2), **place)
    assert "make them square with resample=True" in demo.detect(path).warnings[0]
    found = demo.detect(path, resample=True)
    assert not found.warnings
    assert_same_boxes(found.corners / (2, 1), demo.detect(scene.pixels), 0.85)
    plane = "+proj=aeqd +lon_0=10 +lat_0=60 +datum=WGS84"
    rings = np.array([feature["geometry"]["coordinates"][0] for feature in found[::2].__geo_interface__["features"]])
    east, north = np.reshape(rasterio.warp.transform("EPSG:4326", plane, *rings.reshape(-1, 2).T), (2, -1, 5))
    edges = np.diff(east + 1j * north)
    np.testing.assert_allclose(np.abs(np.angle(edges[:, 1] / edges[:, 0], deg=True)), 90, atol=0.5)


def test_a_model_with_no_resolution_gets_square_pixels_too(ships, tmp_path):
    place = {"crs": UTM["crs"], "transform": UTM["transform"] @ Affine.scale(1, 2)}
    found = ships.detect(write_raster(tmp_path / "a.tif", radar_scene()[:, ::2], **place), resample=True)
    assert_on_the_ships(found.boxes[:, :2] * (1, 2))

import numpy as np
import pytest
import rasterio
import rasterio.warp
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine, GCPTransformer, RPCTransformer

from fressdet import UsageError
from fressdet.raster.georeference import east_north
from fressdet.raster.opening import open_source
from support import real_data, write_raster

PIXELS = np.zeros((1, 50, 80), np.uint8)
POINTS = np.array([(0, 0), (80, 50), (12.25, 40.5)])


@pytest.mark.parametrize(
    ("crs", "transform", "near"),
    [
        ("EPSG:32633", Affine(0.4, 0.3, 500_000, 0.3, -0.4, 5_300_000), (15, 47.85)),
        ("EPSG:32633", Affine(0.5, 0, 500_000, 0, 2, 5_300_000), (15, 47.85)),
        ("EPSG:2263", Affine(1, 0, 985_000, 0, -1, 200_000), (-74, 40.72)),
        ("EPSG:2193", Affine(1, 0, 1_750_000, 0, -1, 5_430_000), (174.79, -41.27)),
        ("EPSG:4326", Affine(1e-5, 0, 190, 0, -1e-5, 10), (-170, 10)),
    ],
    ids=["rotated", "south-up", "feet", "northing first", "past 180"],
)
def test_pixels_land_where_gdal_puts_them(tmp_path, crs, transform, near):
    lonlat = open_source(write_raster(tmp_path / "a.tif", PIXELS, crs=crs, transform=transform)).georeference.to_lonlat(
        POINTS
    )
    np.testing.assert_allclose(lonlat[0], near, atol=0.02)
    x, y = np.array(rasterio.warp.transform("EPSG:4326", crs, *lonlat.T))
    back = np.column_stack(~transform @ (x % 360 if crs == "EPSG:4326" else x, y))
    np.testing.assert_allclose(back, POINTS, atol=0.001)


def test_control_points_alone(tmp_path):
    points = [GroundControlPoint(row, col, 10 + col / 1000, 50 - row / 2000) for row in (0, 50) for col in (0, 80)]
    place = open_source(write_raster(tmp_path / "a.tif", PIXELS, gcps=points, crs="EPSG:4326")).georeference
    np.testing.assert_allclose(place.to_lonlat(POINTS), (10, 50) + POINTS / (1000, -2000), atol=1e-9)


@pytest.mark.parametrize("name", ["RGB.byte.gcp.vrt", "RGB.byte.rpc.vrt"])
def test_real_control_points_and_polynomials_invert(name):
    path = real_data("rasters", name)
    x, y = open_source(path).georeference.to_map(POINTS).T
    with rasterio.open(path) as dataset:
        transformer = RPCTransformer(dataset.rpcs) if dataset.rpcs else GCPTransformer(dataset.gcps[0])
        rows, cols = transformer.rowcol(x, y, [dataset.rpcs.height_off if dataset.rpcs else 0] * 3, op=float)
    np.testing.assert_allclose(
        np.column_stack([cols, rows]), POINTS, atol=0.01 if "rpc" in name else 0.2
    )  # GDAL fits each way apart


def test_a_world_file_needs_a_crs_and_says_so(tmp_path):
    path = write_raster(tmp_path / "a.png", PIXELS, "PNG")
    (tmp_path / "a.pgw").write_text("2\n0\n0\n-2\n500001\n5299999\n")
    assert open_source(path).georeference is None
    assert "`crs`" in open_source(path).notes[0]
    assert open_source(path, crs="EPSG:32633").georeference.to_map(POINTS[:1]).tolist() == [[500_000, 5_300_000]]
    with pytest.raises(UsageError, match="EPSG:32633"):
        open_source(path, crs=str(path))


def test_resolution_is_metres_of_ground(tmp_path):
    def resolution(crs, x, y):
        return open_source(
            write_raster(tmp_path / "a.tif", PIXELS, crs=crs, transform=Affine(1, 0, x, 0, -1, y))
        ).resolution()

    assert resolution("EPSG:2263", 985_000, 200_000) == pytest.approx(0.3048, rel=1e-3)
    assert resolution("EPSG:3857", 0, 8_399_738) == pytest.approx(0.5, rel=5e-3)  # 60 degrees north
    assert east_north(np.array([179.9995, 0]), np.array([-179.9995, 0]))[0] == pytest.approx(111.319, rel=1e-5)

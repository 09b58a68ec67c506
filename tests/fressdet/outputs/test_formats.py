"""Every format, read back by GDAL."""

import csv
import json
import os
import pickle
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import PIL.Image
import pyarrow.parquet
import pyogrio.raw
import pytest
import rasterio.warp
import shapely
from rasterio.crs import CRS
from rasterio.transform import Affine

from fressdet import InputError
from fressdet.data.labels.collector import Collector, LabelRules
from fressdet.data.labels.text import read_text_labels
from fressdet.outputs import layers
from fressdet.outputs.features import Layer, to_features
from fressdet.outputs.geojson import to_geojson
from fressdet.raster.georeference import WGS84, Georeference
from support import UTM, assert_same_boxes, detections, features, random_boxes, write_raster


def read_layer(path):
    """The CRS, the shapes and the columns."""
    if path.suffix == ".parquet":  # GDAL's wheels read it through DuckDB, if they find that under this name
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "libduckdb.so").symlink_to(find_spec("_duckdb").origin)
            code = "import pickle, sys, pyogrio.raw; pickle.dump(pyogrio.raw.read(sys.argv[1]), sys.stdout.buffer)"
            variables = os.environ | {"LD_LIBRARY_PATH": folder, "OGR_ADBC_AUTO_LOAD_DUCKDB_SPATIAL": "NO"}
            layer = pickle.loads(subprocess.check_output([sys.executable, "-c", code, path], env=variables))
    else:
        layer = pyogrio.raw.read(path, **({"AUTODETECT_TYPE": "YES"} if path.suffix == ".csv" else {}))
    meta, _, geometry, columns = layer
    return (
        meta["crs"] and CRS.from_user_input(meta["crs"]),
        shapely.from_wkb(geometry),
        dict(zip(meta["fields"], columns, strict=True)),
    )


def corners_of(shapes):
    return shapely.get_coordinates(shapes).reshape(-1, 5, 2)[:, :4]


@pytest.mark.parametrize(
    ("suffix", "crs"),
    [
        ("geojson", 4326),
        ("gpkg", 32633),
        ("parquet", 32633),
        ("csv", None),
        ("shp", 32633),
        ("fgb", 32633),
        ("kml", 4326),
    ],
)
def test_boxes_are_in_the_right_place(command, demo, scene, tmp_path, monkeypatch, suffix, crs):
    monkeypatch.setattr(layers, "_ROWS_A_WRITE", 3)
    transform = UTM["transform"] @ Affine.rotation(30)
    write_raster(tmp_path / "a.tif", scene.pixels, crs=UTM["crs"], transform=transform)
    assert command("detect", "a.tif", "--model", "demo", "--tile", 256, "--out", f"a.{suffix}").code == 0
    sidecars = {"shx", "dbf", "prj", "cpg"} if suffix == "shp" else set()
    assert {path.name for path in tmp_path.iterdir()} == {f"a.{each}" for each in {"tif", suffix, *sidecars}}
    stored_crs, shapes, columns = read_layer(tmp_path / f"a.{suffix}")
    assert (stored_crs and stored_crs.to_epsg()) == crs
    assert (shapely.is_ccw(shapely.get_exterior_ring(shapes)) != (suffix == "shp")).all()  # as each format demands
    x, y = map(np.array, rasterio.warp.transform(stored_crs or WGS84, UTM["crs"], *corners_of(shapes).reshape(-1, 2).T))
    expected = demo.detect(scene.pixels, tile=256)
    assert_same_boxes(np.column_stack(~transform @ (x, y)).reshape(-1, 4, 2), expected, 0.9999)
    order = np.argsort(-np.array(columns["score"]))
    assert [columns["class"][index] for index in order] == [expected.class_names[index] for index in expected.class_ids]
    np.testing.assert_allclose(np.array(columns["length_m"])[order], expected.boxes[:, 2] * 0.15 / 0.9996, atol=0.002)
    np.testing.assert_allclose(
        np.sin(np.radians(np.array(columns["bearing"])[order] - 120) - expected.boxes[:, 4]), 0, atol=1e-3
    )


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "parquet", "csv"])
def test_pixels_and_empty_results_are_valid_files(command, demo, scene, tmp_path, suffix):
    write_raster(tmp_path / "a.tif", scene.pixels, **UTM)
    write_raster(tmp_path / "void.tif", scene.pixels * 0, nodata=0, **UTM)
    assert command("detect", "a.tif", "--model", "demo", "--pixel-coords", "--out", f"a.{suffix}").code == 0
    assert_same_boxes(corners_of(read_layer(tmp_path / f"a.{suffix}")[1]), demo.detect(scene.pixels), 0.9999)
    says_so = {"geojson": b'"pixels"', "gpkg": b"Pixel coordinates", "parquet": b'"crs": null', "csv": b'"pixels"'}
    assert says_so[suffix] in (tmp_path / f"a.{suffix}").read_bytes()
    assert command("detect", "void.tif", "--model", "demo", "--out", f"void.{suffix}").code == 0
    assert len(read_layer(tmp_path / f"void.{suffix}")[1]) == 0


@pytest.mark.parametrize("form", ["dota", "yolo-obb"])
def test_label_files_can_be_trained_on(command, demo, scene, tmp_path, form):
    write_raster(tmp_path / "a.tif", scene.pixels, **UTM)
    assert command("detect", "a.tif", "--model", "demo", "--format", form, "--out", "labels").code == 0
    collector, expected = Collector(LabelRules(demo.classes), 320, 448), demo.detect(scene.pixels)
    read_text_labels(tmp_path / "labels" / "a.txt", collector)
    assert_same_boxes(collector.detections(), expected, 0.995)
    assert collector.detections().class_ids.tolist() == expected.class_ids.tolist()


def test_a_box_on_the_antimeridian_is_cut_in_two():
    place = Georeference("a", WGS84, (1e-5, 0, 179.999, 0, -1e-5, -16))
    (feature,) = json.loads(to_geojson(detections([[100, 50, 40, 10, 0.3]], georeference=place)))["features"]
    shape = shapely.geometry.shape(feature["geometry"])
    assert shape.bounds[::2] == (-180, 180)
    assert shape.area == pytest.approx(400e-10, rel=1e-3)
    assert feature["properties"]["length_m"] == pytest.approx(43, abs=0.5)


@pytest.mark.parametrize("suffix", ["gpkg", "fgb", "shp", "kml"])
def test_a_box_on_the_antimeridian_makes_a_valid_layer(tmp_path, suffix):
    place = Georeference("a", WGS84, (1e-5, 0, 179.999, 0, -1e-5, -16))
    detections([[100, 50, 40, 10, 0.3], [30, 50, 40, 10, 0]], georeference=place).to_file(tmp_path / f"a.{suffix}")
    meta, _, geometry, _ = pyogrio.raw.read(tmp_path / f"a.{suffix}")
    shapes = shapely.from_wkb(geometry)
    np.testing.assert_allclose(shapely.area(shapes), 400e-10, rtol=1e-3)
    assert shapely.is_valid(shapes).all()
    if suffix in ("gpkg", "fgb"):
        assert {shape.geom_type for shape in shapes} == {meta["geometry_type"]}


@pytest.mark.parametrize("suffix", ["shp", "fgb", "kml"])
def test_text_and_empty_results_in_the_gis_formats(tmp_path, suffix):
    place, name = Georeference("a", WGS84, (1e-5, 0, 10, 0, -1e-5, 50)), "<b>épave</b> & 船"
    found = detections([[100, 50, 40, 10, 0.3]], names=(name,), georeference=place)
    found.to_file(tmp_path / f"a.{suffix}")
    columns = read_layer(tmp_path / f"a.{suffix}")[2]
    assert columns["class"].tolist() == [name]
    assert columns["pixel_len" if suffix == "shp" else "pixel_length"].tolist() == [40]
    found[:0].to_file(tmp_path / f"a.{suffix}")
    assert len(read_layer(tmp_path / f"a.{suffix}")[1]) == 0


@pytest.mark.parametrize("form", ["gpkg", "shp", "fgb", "kml", "parquet"])
def test_a_fault_in_the_rows_is_raised_as_itself(tmp_path, form):
    def rows():
        yield to_features(detections([[5, 5, 4, 2, 0]]), Layer(None))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        layers.LAYER_FORMATS[form].write(tmp_path / f"a.{form}", rows(), Layer(None), ())


def test_pyarrow_reads_a_parquet_file_of_several_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "_ROWS_A_WRITE", 2)
    layer, found = Layer(None, merged=True), detections([[5, 5, 4, 2, 0], [9, 9, 4, 2, 0]], [0.5, 0.25])
    rows = [to_features(found, layer, source) for source in ("船.tif", "\udcff.tif")]
    layers.LAYER_FORMATS["parquet"].write(tmp_path / "a.parquet", rows, layer, ())
    table = pyarrow.parquet.read_table(tmp_path / "a.parquet")
    assert pyarrow.parquet.read_metadata(tmp_path / "a.parquet").num_row_groups == 2
    assert table["source"].to_pylist() == ["船.tif", "船.tif", "\\udcff.tif", "\\udcff.tif"]
    assert table["score"].to_pylist() == [0.5, 0.25, 0.5, 0.25]
    assert json.loads(table.schema.metadata[b"geo"])["primary_column"] == "geometry"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_an_ordinary_error_for_parquet(capfd):
    rows = [to_features(detections(random_boxes(0, 500)), Layer(None))]
    with pytest.raises(OSError, match="No space"):
        layers.LAYER_FORMATS["parquet"].write(Path("/dev/full"), rows, Layer(None), ())
    assert capfd.readouterr().err == ""


def test_kml_refuses_pixels(tmp_path):
    with pytest.raises(InputError, match="KML holds only places"):
        detections([[100, 50, 40, 10, 0.3]]).to_file(tmp_path / "a.kml")


def test_text_stays_text_in_a_csv(tmp_path):
    layer, names = Layer(None, merged=True), ("=1+1", 'a,"b"\n', "007")
    layers.LAYER_FORMATS["csv"].write(
        tmp_path / "a.csv",
        [to_features(detections([[5, 5, 4, 2, -1]] * 3, None, [0, 1, 2], names), layer, "@x")],
        layer,
        (),
    )
    with (tmp_path / "a.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["class"] for row in rows] == ["'=1+1", 'a,"b"\n', "007"]
    assert rows[0]["source"] == "'@x"
    assert rows[0]["pixel_angle"] == -1


def test_the_preview_draws_each_box_on_the_image(command, scene, tmp_path):
    write_raster(tmp_path / "a.tif", scene.pixels)
    command("detect", "a.tif", "--model", "demo", "--classes", "car", "--out", "a.geojson", "--preview")
    picture = np.asarray(PIL.Image.open(tmp_path / "a.preview.png"))
    assert picture.shape == (320, 448, 3)
    assert picture.std() > 20
    assert features(tmp_path / "a.geojson")
    for feature in features(tmp_path / "a.geojson"):
        x, y = np.array(feature["geometry"]["coordinates"][0][0]).astype(int)
        assert picture[y, x].tolist() == [255, 225, 25]

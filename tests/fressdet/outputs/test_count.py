"""Counts by class and zone, and the record of how a result was made."""

import csv
import json
from dataclasses import replace

import numpy as np
import pyogrio.raw
import pytest
import shapely
from rasterio.transform import Affine

from fressdet import InputError, __version__
from fressdet.outputs.formats import LAYER_FORMATS
from fressdet.outputs.reading import read_result
from fressdet.raster.georeferencing.crs import WGS84, parse_crs
from fressdet.raster.georeferencing.georeference import Georeference
from fressdet.record import Record, Searched
from fressdet.tasks.count import count
from support import UTM, detections, random_boxes
from support.gis import on_map

PLACE = Georeference("a.tif", parse_crs(UTM["crs"]), tuple(UTM["transform"])[:6])
IMAGE = shapely.box(0, 0, 200, 100)
CLASSES = ("car", "=bus", "boat")
RECORD = Record({"name": "m", "id": "0a"}, CLASSES, {"conf": 0.3}, ["a.tif"], searched=[Searched(IMAGE, PLACE)])
WEST, EAST = shapely.box(0, 0, 100, 100), shapely.box(100, 0, 200, 100)
WITH_RECORDS = [form for form, kind in LAYER_FORMATS.items() if kind.read_record]


def found_at(centres, class_ids=None, place=PLACE, record=RECORD):
    boxes = [[x, y, 20, 8, 0.4] for x, y in centres]
    return detections(np.reshape(boxes, (-1, 5)), None, class_ids, CLASSES, georeference=place, _record=record)


THREE = found_at([(30, 30), (60, 70), (150, 50)], [0, 1, 0])


def write_zones(path, shapes, crs=UTM["crs"], place=UTM, layer=None, **fields):
    placed = shapely.to_wkb([on_map(shape, crs, place) for shape in shapes])
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    pyogrio.raw.write(path, placed, columns, list(fields), layer=layer, geometry_type="Unknown", crs=crs)
    return path


@pytest.fixture
def halves(tmp_path):
    return write_zones(tmp_path / "zones.gpkg", [WEST, EAST], "EPSG:3857", name=["west", "east"])


def totals(rows):
    return [row["total"] for row in rows]


@pytest.mark.parametrize("form", LAYER_FORMATS)
def test_every_format_is_counted_by_zone(tmp_path, halves, form):
    THREE.to_file(path := tmp_path / f"a.{form}")
    rows = count(path, halves)
    assert [(row["name"], row["car"], row["=bus"], row["total"]) for row in rows] == [
        ("west", 1, 1, 2),
        ("east", 1, 0, 1),
    ]
    THREE[:0].to_file(path)
    assert totals(count(path, halves)) == [0, 0]


def test_the_counts_agree_with_shapely(tmp_path):
    random = np.random.default_rng(0)
    found = detections(random_boxes(0, 400), None, random.integers(0, 3, 400), CLASSES, georeference=PLACE)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(random.uniform(0, 100, (12, 2)))))
    rows = count(found, write_zones(tmp_path / "cells.geojson", cells, "EPSG:4326"))
    inside = shapely.contains_xy(cells[:, None], found.boxes[:, :2])
    assert [row["boat"] for row in rows] == inside[:, found.class_ids == 2].sum(1).tolist()
    assert [row["zone"] for row in rows] == list(range(1, 13))


@pytest.mark.parametrize("crs", [UTM["crs"], "EPSG:4326"])
def test_a_box_on_a_border_is_counted_once_and_also_in_a_zone_around_both(tmp_path, crs, caplog):
    zones = write_zones(tmp_path / "zones.fgb", [WEST, EAST, IMAGE], crs, name=["west", "east", "all"])
    rows = {row["name"]: row["total"] for row in count(found_at([(100, y) for y in range(5, 95, 9)]), zones)}
    assert sorted([rows["west"], rows["east"]]) == [0, 10]
    assert rows["all"] == 10
    assert "10 of its 10 boxes lie where zones overlap" in caplog.text


def test_a_zone_and_a_box_may_cross_180_degrees(tmp_path, caplog):
    grid = {"crs": "EPSG:4326", "transform": Affine(1e-5, 0, 179.999, 0, -1e-5, -16)}
    place = Georeference("a", WGS84, tuple(grid["transform"])[:6])
    record = replace(RECORD, searched=[Searched(IMAGE, place)])
    found_at([(98, 50), (103, 20), (150, 50)], place=place, record=record).to_file(tmp_path / "a.geojson")
    zones = write_zones(tmp_path / "zones.gpkg", [shapely.box(90, 0, 110, 100)], "EPSG:4326", grid)
    assert totals(count(tmp_path / "a.geojson", zones)) == [2]
    assert "searched" not in caplog.text


@pytest.mark.parametrize("form", WITH_RECORDS)
def test_a_zero_on_ground_that_was_not_searched_is_flagged(tmp_path, halves, form, caplog):
    THREE.to_file(path := tmp_path / f"a.{form}")
    assert list(count(path, halves)[0]) == ["name", *CLASSES, "total"]
    assert not caplog.text
    beyond = [WEST, shapely.box(180, 0, 260, 100), shapely.box(900, 0, 950, 50)]
    rows = count(path, write_zones(tmp_path / "beyond.shp", beyond, name=["in", "edge", "far"]))
    assert [row["searched"] for row in rows] == [1, 0.25, 0]
    assert "zone 2 ('edge') 25.0%, zone 3 ('far') 0.0%" in caplog.text


def test_a_result_that_cannot_vouch_for_its_zeros_says_so(tmp_path, halves, caplog):
    THREE.to_file(tmp_path / "a.shp")
    count(tmp_path / "a.shp", halves)
    assert "does not record the ground" in caplog.text
    count(replace(THREE, _record=replace(RECORD, failed={"b.tif": "is cut short"})))
    assert "inputs that failed: b.tif" in caplog.text


@pytest.mark.parametrize("form", ["geojson", "csv", "gpkg", "parquet"])
def test_boxes_in_pixels_are_counted_but_have_no_zones(tmp_path, halves, form):
    THREE.to_file(path := tmp_path / f"a.{form}", pixel_coords=True)
    assert totals(count(path)) == [3]
    with pytest.raises(InputError, match="is not on the map"):
        count(path, halves)


def test_a_corrected_layer_is_counted_as_it_was_meant(tmp_path, halves, caplog):
    THREE.to_file(path := tmp_path / "a.geojson")
    layer = json.loads(path.read_text())
    for feature, name in zip(layer["features"], [" Car", None, "van"], strict=True):
        feature["properties"]["class"] = name
    layer["features"].append(layer["features"][0] | {"geometry": None})
    path.write_text(json.dumps(layer, indent=2))
    assert count(path) == [{"car": 2, "=bus": 0, "boat": 0, "unclassified": 1, "van": 1, "total": 4}]
    assert totals(count(path, halves)) == [2, 1]
    assert "1 of its boxes have no shape" in caplog.text


def test_a_spreadsheets_blank_rows_are_no_boxes(tmp_path, halves):
    THREE.to_file(path := tmp_path / "a.csv")
    path.write_text(path.read_text() + "," * 12 + "\n  \nTotal" + "," * 12)
    assert totals(count(path)) == [3]
    assert totals(count(path, halves)) == [2, 1]


def test_the_zones_text_stays_text_and_hides_no_count(command, tmp_path):
    THREE.to_file(tmp_path / "a.gpkg")
    write_zones(tmp_path / "zones.gpkg", [WEST, EAST], name=["=1+1", "a\x1b[2J\n"], Total=[7, 8])
    assert command("count", "a.gpkg", "--zones", "zones.gpkg", "--out", "counts.csv").code == 0
    with (tmp_path / "counts.csv").open(newline="") as stream:
        header, first, _ = csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["name", "zone_Total", "car", "'=bus", "boat", "total"]
    assert first == ["'=1+1", 7, 1, 1, 0, 2]
    lines = command("count", "a.gpkg", "--zones", "zones.gpkg").out.splitlines()
    assert lines[2].split() == [r"a\x1b[2J\n", "8", "1", "0", "0", "1"]


@pytest.mark.parametrize("form", [form for form in LAYER_FORMATS if form != "csv"])
def test_counts_as_a_map_layer_serve_as_zones_again(tmp_path, halves, form):
    count(THREE, halves, tmp_path / f"counts.{form}")
    rows = count(THREE, tmp_path / f"counts.{form}")
    assert sorted((row["zone_total"], row["total"]) for row in rows) == [(1, 1), (2, 2)]


def test_one_geopackage_holds_zones_boxes_and_counts(command, halves):
    THREE.to_file(halves)
    assert command("count", halves, "--zones", halves, "--out", halves).code == 0
    assert sorted(pyogrio.list_layers(halves)[:, 0]) == ["counts", "detections", "zones"]


def test_counts_never_replace_what_they_were_made_from(command, tmp_path):
    THREE.to_file(tmp_path / "a.csv")
    assert "is also an input" in command("count", "a.csv", "--out", "a.csv").err


@pytest.mark.parametrize("form", WITH_RECORDS)
def test_info_tells_how_a_result_was_made(command, tmp_path, form):
    THREE.to_file(tmp_path / f"a.{form}")
    facts = json.loads(command("info", f"a.{form}", "--json").out)
    assert facts["classes"] == {"car": 2, "=bus": 1, "boat": 0}
    made = [facts[key] for key in ("model", "options", "version", "inputs")]
    assert made == [RECORD.model, RECORD.options, __version__, ["a.tif"]]
    assert facts["searched"]["km2"] == pytest.approx(30 * 15 / 0.9996**2 / 1e6, rel=2e-3)
    assert "name m, id 0a" in command("info", f"a.{form}").out


def test_a_record_too_long_for_flatgeobuf_loses_only_its_long_parts(tmp_path):
    replace(THREE, _record=replace(RECORD, inputs=["a" * 11_000_000])).to_file(tmp_path / "a.fgb")
    assert read_result(tmp_path / "a.fgb").record.keys() & {"model", "inputs"} == {"model"}


def test_a_nodata_value_of_nan_keeps_the_record_valid_json():
    assert replace(RECORD, options={"nodata": np.nan}).as_json(None)["options"] == {"nodata": "NaN"}


@pytest.mark.parametrize(
    ("encoding", "names"), [("utf-8", ["São José", "Čadca"]), ("ISO-8859-1", ["São José", "Köln"])]
)
def test_zones_in_a_shapefile_with_no_cpg_keep_their_text(tmp_path, encoding, names):
    placed = shapely.to_wkb([on_map(shape, UTM["crs"], UTM) for shape in (WEST, EAST)])
    zones, columns = tmp_path / "zones.shp", [np.array(names, object)]
    pyogrio.raw.write(zones, placed, columns, ["town"], geometry_type="Polygon", crs=UTM["crs"], encoding=encoding)
    zones.with_suffix(".cpg").unlink()
    THREE.to_file(boxes := tmp_path / "a.gpkg")
    assert [row["town"] for row in count(boxes, zones)] == names


def test_a_feature_that_gdal_would_skip_is_not_lost_in_silence(tmp_path):
    THREE.to_file(path := tmp_path / "a.geojson")
    layer = json.loads(path.read_text())
    layer["features"][1]["type"] = "feature"
    whole = count(path)
    path.write_text(json.dumps(layer))
    assert count(path) == whole


def test_a_zone_with_an_infinite_corner_is_refused(tmp_path):
    zones = write_zones(tmp_path / "zones.geojson", [WEST, EAST], name=["west", "east"])
    layer = json.loads(zones.read_text())
    layer["features"][0]["geometry"]["coordinates"][0][1][0] = np.inf
    zones.write_text(json.dumps(layer))
    THREE.to_file(boxes := tmp_path / "a.gpkg")
    with pytest.raises(InputError, match="not a finite number, in feature 1"):
        count(boxes, zones)

"""What lies where a result goes: other layers, corrected labels, inputs, and files that a GIS has open."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely

from fressdet import FressDetError
from fressdet.outputs import geopackage, layers
from fressdet.raster.crs import parse_crs
from fressdet.raster.georeference import Georeference
from support import UTM, detections, write_raster
from support.gis import write_layer

PLOT = shapely.box(0, 0, 1, 1)
PLACE = Georeference("a", parse_crs(UTM["crs"]), tuple(UTM["transform"])[:6])
TWO = detections([[50, 50, 20, 8, 0.3], [90, 70, 20, 8, -1]], georeference=PLACE)


def counts(path):
    return {name: len(pyogrio.raw.read(path, layer=name)[2]) for name, _ in pyogrio.list_layers(path)}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def project(tmp_path):
    return write_layer(tmp_path / "project.gpkg", [PLOT], layer="plots")


@pytest.fixture
def gis(project, monkeypatch):
    """A connection in write-ahead mode, as QGIS holds one."""
    monkeypatch.setattr(geopackage, "_WAIT_SECONDS", 0)
    with closing(sqlite3.connect(project, isolation_level=None)) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE notes (text); INSERT INTO notes VALUES ('a')")
        yield connection


def test_only_our_layer_is_replaced(project, tmp_path):
    TWO.to_file(project)
    TWO[:1].to_file(project)
    assert counts(project) == {"plots": 1, "detections": 1}
    assert names(tmp_path) == ["project.gpkg"]


def test_an_edit_in_the_write_ahead_log_survives(project, gis):
    assert Path(f"{project}-wal").stat().st_size
    TWO.to_file(project)
    gis.execute("INSERT INTO notes VALUES ('b')")
    assert gis.execute("SELECT count(*) FROM detections").fetchone() == (2,)
    gis.close()
    with closing(sqlite3.connect(project)) as later:
        assert later.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert later.execute("SELECT text FROM notes").fetchall() == [("a",), ("b",)]


def test_a_file_in_the_middle_of_an_edit_is_refused(project, gis):
    gis.executescript("BEGIN; INSERT INTO notes VALUES ('b')")
    with pytest.raises(FressDetError, match="another program is editing it"):
        TWO.to_file(project)
    gis.execute("COMMIT")
    assert gis.execute("SELECT count(*) FROM notes").fetchone() == (2,)


def test_an_edit_made_while_we_write_is_not_undone(project, gis, monkeypatch):
    write = layers._write_with_gdal
    monkeypatch.setattr(
        layers, "_write_with_gdal", lambda *given, **more: (write(*given, **more), gis.execute("DELETE FROM notes"))
    )
    with pytest.raises(FressDetError, match="another program is editing it"):
        TWO.to_file(project)
    assert gis.execute("SELECT count(*) FROM notes").fetchone() == (0,)


@pytest.mark.parametrize("origin", ["edited", "foreign"])
def test_a_layer_of_our_name_that_is_not_as_we_left_it_is_kept(project, caplog, origin):
    if origin == "edited":
        TWO.to_file(project)
        with closing(sqlite3.connect(project)) as database, database:
            database.execute("DELETE FROM detections WHERE fid = 1")
    else:
        write_layer(project, [PLOT], layer="detections")
    TWO.to_file(project)
    assert counts(project) == {"plots": 1, "detections_kept": 1, "detections": 2}
    assert "kept as detections_kept" in caplog.text


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "fgb"])
def test_a_failure_midway_leaves_the_old_result(tmp_path, monkeypatch, suffix):
    TWO.to_file(tmp_path / f"a.{suffix}")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(layers, "_gathered", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        TWO[:1].to_file(tmp_path / f"a.{suffix}")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_shapefiles_parts_appear_together_or_not_at_all(tmp_path):
    (tmp_path / "a.shx").mkdir()
    with pytest.raises(FressDetError, match="cannot be written"):
        TWO.to_file(tmp_path / "a.shp")
    assert names(tmp_path) == ["a.shx"]


def test_a_shapefile_leaves_no_stale_index_or_crs(tmp_path):
    TWO.to_file(tmp_path / "a.shp")
    (tmp_path / "a.qix").write_bytes(b"the old index")
    TWO.to_file(tmp_path / "a.shp", pixel_coords=True)
    assert names(tmp_path) == ["a.cpg", "a.dbf", "a.shp", "a.shx"]


def test_someone_elses_shapefile_is_kept_whole(tmp_path):
    write_layer(tmp_path / "a.shp", [PLOT])
    before = {f"{path.name}.kept": path.read_bytes() for path in tmp_path.iterdir()}
    TWO.to_file(tmp_path / "a.shp")
    assert {path.name: path.read_bytes() for path in tmp_path.glob("*.kept")} == before


@pytest.mark.parametrize(("form", "suffix"), [("dota", "txt"), ("geojson", "geojson")])
def test_a_second_run_keeps_corrected_files_and_replaces_its_own(command, scene, tmp_path, form, suffix):
    for name in "abc":
        write_raster(tmp_path / "images" / f"{name}.tif", scene.pixels[:, :128, :192])
    job = "detect", "images", "--model", "demo", "--format", form, "--out", "labels"
    command(*job, "--conf", 0.001)
    edited = tmp_path / "labels" / f"a.{suffix}"
    times = edited.stat()
    for correction in ("first", "second"):
        edited.write_text(correction)
        os.utime(edited, ns=(times.st_atime_ns, times.st_mtime_ns))
        outcome = command(*job)
        assert outcome.code == 0
    assert f"kept as a.{suffix}.kept2" in outcome.err
    assert [path.read_text() for path in sorted(edited.parent.glob("*.kept*"))] == ["first", "second"]
    assert edited.read_bytes() == edited.with_stem("b").read_bytes()


def test_an_emptied_label_file_is_a_correction(tmp_path):
    (tmp_path / "a.txt").touch()
    (tmp_path / "a.csv").touch()
    TWO.to_file(tmp_path / "a.txt")
    TWO.to_file(tmp_path / "a.csv")
    assert names(tmp_path) == ["a.csv", "a.txt", "a.txt.kept"]


def test_an_input_is_never_written_over(command, tmp_path):
    pixels = np.full((1, 64, 64), 9, np.uint8)
    write_raster(tmp_path / "site.gpkg", pixels, "GPKG", RASTER_TABLE="ortho", **UTM)
    write_raster(tmp_path / "scan.bil", pixels, "EHdr", **UTM)  # its CRS is in scan.prj
    write_layer(tmp_path / "area.geojson", [shapely.box(14, 47, 16, 49)], "EPSG:4326")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    for arguments in (
        ("site.gpkg", "--out", "site.gpkg"),
        ("GPKG:site.gpkg:ortho", "--out", "./site.gpkg"),
        ("site.gpkg", "--out", ".", "--format", "gpkg"),
        ("scan.bil", "--out", "scan.shp"),
        ("scan.bil", "--area", "area.geojson", "--out", "area.geojson"),
    ):
        outcome = command("detect", *arguments, "--model", "ships", "--bands", 1)
        assert outcome.code == 2
        assert "is also an input" in outcome.err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["a.kmz", "a.gdb", "a.sqlite", "a.GML"])
def test_a_format_that_is_not_offered_makes_no_folder(command, tmp_path, name):
    outcome = command("detect", "a.tif", "--model", "ships", "--out", name)
    assert outcome.code == 2
    assert ".gpkg or .shp" in outcome.err
    assert not names(tmp_path)

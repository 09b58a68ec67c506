"""The plugin's zip, in a real QGIS with no screen."""

import configparser
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyogrio
import pytest
import shapely
from rasterio.transform import Affine

from fressdet import __version__
from support import ROOT, UTM, features, write_raster
from support.flight import Drone, Shot
from support.gis import on_map, write_layer

# Debian's qgis_process is a script that passes the program an option which it does not know.
QGIS_PROCESS = shutil.which("qgis_process.bin") or shutil.which("qgis_process")
needs_qgis = pytest.mark.skipif(not QGIS_PROCESS, reason="needs QGIS's qgis_process on PATH")
LEFT = shapely.box(0, 0, 200, 320)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A new user's home, with the zip unpacked where QGIS installs it."""
    folder = tmp_path_factory.mktemp("home")
    shutil.unpack_archive(runpy.run_path(ROOT / "qgis" / "build_zip.py")["build"](folder), plugins_in(folder))
    return folder


def plugins_in(home):
    return home / ".local/share/QGIS/QGIS3/profiles/default/python/plugins"


def run_in(home, *command):
    """QGIS comes first on PATH, so that it finds its own Python."""
    variables = {name: os.environ[name] for name in ("FRESSDET_CACHE", "LANG") if name in os.environ}
    path = os.pathsep.join([str(Path(QGIS_PROCESS).parent), str(Path(sys.executable).parent), os.defpath])
    variables |= {"HOME": str(home), "PATH": path, "QT_QPA_PLATFORM": "offscreen"}
    done = subprocess.run(command, env=variables, cwd=home, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_plugin_has_the_packages_version(home):
    metadata = configparser.ConfigParser()
    metadata.read(plugins_in(home) / "fressdet_qgis" / "metadata.txt")
    assert metadata["general"]["version"] == __version__


@needs_qgis
def test_qgis_process_runs_it(home, scene):
    raster = write_raster(home / "-a $(b).tif", scene.pixels, **UTM)
    run_in(home, QGIS_PROCESS, "plugins", "enable", "fressdet_qgis")
    run_in(
        home, QGIS_PROCESS, "run", "fressdet:detect", "--", f"INPUT={raster}", "MODEL=demo", f"OUTPUT={home}/a.geojson"
    )
    assert len(features(home / "a.geojson")) == len(scene.truth)


@needs_qgis
def test_options_warnings_styles_cancelling_and_faults(home, demo, scene):
    coarse = UTM | {"transform": UTM["transform"] @ Affine.scale(3)}
    plain = {
        "INPUT": str(write_raster(home / "b.tif", scene.pixels, **UTM)),
        "MODEL": "demo",
        "OUTPUT": f"{home}/b.gpkg",
    }
    halves = [on_map(half, "EPSG:4326") for half in (LEFT, shapely.box(200, 0, 448, 320))]
    project = str(write_layer(home / "project.gpkg", halves, "EPSG:4326", "a plot"))
    drone = Drone(scene.pixels, 0.15, (448, 320))
    for east in (33, 35):
        drone.save(home / "card" / f"{east}.tif", Shot(east, -24, drone.focal * 0.15))
    runs = {
        "area": plain | {"AREA": project, "selected": [1], "OUTPUT": project},
        "options": plain | {"INPUT": str(write_raster(home / "c.tif", scene.pixels[::-1], **coarse))},
        "cancelled": plain
        | {"INPUT": str(write_raster(home / "d.tif", np.tile(scene.pixels, (1, 12, 12)))), "cancel": True},
        "wrong model": plain | {"MODEL": "trees --help"},
        "no command": plain | {"setting": "/nowhere/fressdet"},
        "frames": plain
        | {"algorithm": "fressdet:detectframes", "INPUT": str(home / "card"), "OUTPUT": f"{home}/e.gpkg"},
    }
    runs["options"] |= {"BANDS": "8,7,6,5,4,3,2,1", "CONFIDENCE": 0.9, "EXTRA": "--classes 'car,bus'"}
    runs["options"]["INPUT"] += "|option:NUM_THREADS=2"
    # So many tiles that no processor finishes them before the cancelling arrives.
    runs["cancelled"] |= {"OUTPUT": f"{home}/d.gpkg", "EXTRA": "--tile 256 --overlap 128 --scale 3"}
    python = Path(QGIS_PROCESS).with_name("python3")
    printed = run_in(home, python, Path(__file__).with_name("in_qgis.py"), plugins_in(home), json.dumps(runs))
    outcome = json.loads(printed.splitlines()[-1])

    everything = demo.detect(scene.pixels)
    left = everything[shapely.contains_xy(LEFT, everything.boxes[:, :2])]
    legend = [left.class_names[class_id] for class_id in np.unique(left.class_ids)]
    assert outcome["area"]["loaded"] == [{"boxes": len(left), "legend": legend}]
    assert pyogrio.list_layers(project)[:, 0].tolist() == ["a plot", "detections"]
    assert outcome["options"]["loaded"][0]["boxes"] == len(demo.detect(scene.pixels, 0.9, classes=["car", "bus"]))
    assert "--resample" in outcome["options"]["warnings"][0]
    assert 0 < outcome["cancelled"]["progress"][0] < 100
    assert not outcome["cancelled"]["loaded"]
    assert not (home / "d.gpkg").exists()
    assert "trees --help: no such model" in outcome["wrong model"]["errors"][0]
    assert "pip install" in outcome["no command"]["errors"][0]
    assert outcome["frames"]["loaded"][0]["boxes"] == len(demo.detect(home / "card", frames=True)) > 0


def test_the_build_takes_the_addresses_that_the_repository_wants(tmp_path):
    archive = runpy.run_path(ROOT / "qgis" / "build_zip.py")["build"](tmp_path, tracker="https://example.org/a%20b")
    shutil.unpack_archive(archive, tmp_path)
    metadata = configparser.ConfigParser()
    metadata.read(tmp_path / "fressdet_qgis" / "metadata.txt")
    assert metadata["general"]["tracker"] == "https://example.org/a%20b"
    assert "email" not in metadata["general"]


def test_credentials_reach_neither_the_command_line_nor_the_log(monkeypatch):
    registry = SimpleNamespace(instance=lambda: SimpleNamespace(decodeUri=lambda _, source: {"path": source}))
    core = SimpleNamespace(QgsProcessingException=Exception, QgsProviderRegistry=registry)
    monkeypatch.setitem(sys.modules, "qgis.core", core)
    sources = runpy.run_path(ROOT / "qgis" / "fressdet_qgis" / "sources.py")
    layer = SimpleNamespace(
        providerType=lambda: "gdal", source=lambda: "/vsis3/b/a.tif|credential:KEY=x=|credential:B=2"
    )
    assert sources["raster_address"](layer) == ("/vsis3/b/a.tif", {"KEY": "x=", "B": "2"})
    assert sources["for_the_log"]("/vsicurl/https://me:word@host/a.tif?sig=1") == "/vsicurl/https://host/a.tif"


@pytest.mark.parametrize(("system", "path"), [("nt", r"C:\new\a.gpkg"), ("posix", "C:newa.gpkg")])
def test_a_backslash_in_the_other_options_escapes_nothing_on_windows(monkeypatch, system, path):
    monkeypatch.setitem(sys.modules, "qgis.core", SimpleNamespace(QgsProcessingException=Exception))
    split_options = runpy.run_path(ROOT / "qgis" / "fressdet_qgis" / "command.py")["split_options"]
    split_options.__globals__["os"] = SimpleNamespace(name=system)
    assert split_options(r"--exclude C:\new\a.gpkg --classes 'a #1'") == ["--exclude", path, "--classes", "a #1"]

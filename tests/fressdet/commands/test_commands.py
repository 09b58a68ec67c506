import json
import os
import subprocess
import sys

import numpy as np
import pytest
import rasterio

from fressdet.host.terminal import MODEL_HELP
from fressdet.model.locate import BUNDLED
from support import FRESSDET, UTM, features, shapely_iou, write_raster


def test_the_demo(command, tmp_path):
    outcome = command("demo", "--out", "here")
    assert outcome.code == 0
    assert "synthetic" in outcome.out
    with rasterio.open(tmp_path / "here" / "scene.tif") as dataset:
        assert dataset.count == 8
        assert dataset.shape == (928, 1216)
        assert dataset.crs.to_epsg() == 32633
    truth, found = (
        np.array([feature["geometry"]["coordinates"][0] for feature in features(tmp_path / "here" / name)])
        for name in ("truth.geojson", "detections.geojson")
    )
    right = (shapely_iou(truth, found).max(1) >= 0.5).sum()
    assert len(truth) > 33
    assert right >= 0.9 * len(truth)
    assert f"Found: {right} of {len(truth)}" in outcome.out
    assert (tmp_path / "here" / "preview.png").read_bytes().startswith(b"\x89PNG")


def test_info_counts_a_variants_parameters(command):
    pytest.importorskip("torch")
    facts = json.loads(command("info", "--arch", "backbone=reresnet50", "--json").out)
    assert facts["parameters"] == pytest.approx(26.1e6, rel=0.02)


def test_info(command, scene, tmp_path):
    assert "native ops" in command("info").out
    assert "native ops" in command("info", "demo").out
    assert max(map(len, command("info", "trees").out.splitlines())) < 300
    assert json.loads(command("info", "--arch", "preset=release", "--json").out)["parameters"] == 2_532_567
    write_raster(tmp_path / "a.tif", scene.pixels.astype(np.float32), nodata=np.nan, **UTM)
    facts = json.loads(command("info", "a.tif", "--model", "ships", "--bands", 3, "--json").out)
    assert facts["width"] == 448
    assert facts["crs"] == "EPSG:32633"
    assert facts["bands_read"] == [3]
    assert facts["tiles"] == 1
    assert facts["bands"][0]["sampled_range"] == [scene.pixels[0].min(), scene.pixels[0].max()]
    assert "EPSG:32633" in command("info", "a.tif").out
    assert command("info", "b.tif").code == 1


def test_bench_accounts_for_every_stage(command):
    (timing,) = json.loads(command("bench", "--model", "ships", "--size", "128x64", "--runs", 1, "--json").out)[
        "backends"
    ]
    assert list(timing["stages_ms"]) == ["read", "network", "decode and suppress", "join tiles", "total"]
    assert {"lift", "stages.3", "recows.1", "heads.2"} <= timing["network_ms"].keys()
    assert sum(timing["network_ms"].values()) == pytest.approx(timing["stages_ms"]["network"])


@pytest.mark.parametrize("name", ["demo", "detect", "train", "eval", "info", "bench", "export", "serve"])
def test_help(command, name):
    outcome = command(name, "--help")
    assert outcome.code == 0
    assert "Usage" in outcome.out


def test_help_names_every_bundled_model():
    assert MODEL_HELP.endswith(f": {', '.join(BUNDLED)}.")  # it cannot import them, since help must load no NumPy


def test_help_imports_nothing_heavy():
    code = """
import sys, fressdet.commands.app, fressdet_export.command, fressdet_serve.command
sys.exit('numpy' in sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_training_without_pytorch_names_the_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    outcome = command("train", "data.yaml", "--out", "run")
    assert outcome.code == 1
    assert "[train]" in outcome.err


def test_a_name_that_the_pipes_code_page_lacks_is_escaped(tmp_path):
    write_raster(tmp_path / "a.tif", np.zeros((1, 8, 8), np.uint8), names=["船"])
    variables = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.check_output([*FRESSDET, "info", tmp_path / "a.tif"], env=variables)
    assert rb"\u8239" in printed

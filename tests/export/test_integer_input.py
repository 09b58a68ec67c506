"""Graphs that take integer pixels give what the float32 graph gives, to the last bit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fressdet import Detector, InputError, UsageError, export, native
from fressdet.model.locate import open_checkpoint
from fressdet.pipeline.runner import run_tiles
from fressdet.runtime.onnx_runner import OnnxRunner
from fressdet_export.graph import Form, build_model
from support import assert_same_boxes, write_raster
from support.simulated_gpu import write_unchecked_engine

GRAPHS = [(Form.FUSED, "uint8"), (Form.FUSED, "uint16"), (Form.BODIES, "uint16")]  # the last takes pairs of bytes


@cache
def runner(form, pixel_type, build=native.STOCK):
    model = build_model(open_checkpoint("demo-small"), form, pixel_type=pixel_type)
    return OnnxRunner(model.SerializeToString(), "model", build)


def tile_with_gaps(pixel_type):
    """Return integers, their mask, the float32 tile that they stand for, and each band's fill."""
    random = np.random.default_rng(0)
    pixels = random.integers(0, np.iinfo(pixel_type).max, (2, 8, 32, 64), pixel_type, endpoint=True)
    valid = random.random((2, 32, 64)) < 0.8
    fill = np.array(open_checkpoint("demo-small").spec.fill, np.float32)[:, None, None]
    return pixels, valid, np.where(valid[:, None], pixels, fill), fill


@pytest.mark.parametrize(("form", "pixel_type"), GRAPHS)
def test_padding_and_nodata_are_exact(form, pixel_type):
    pixels, valid, filled, _ = tile_with_gaps(pixel_type)
    np.testing.assert_equal(run_tiles(runner(form, pixel_type), pixels, valid), runner(form, "float32").run(filled))


@pytest.mark.parametrize(("form", "pixel_type"), GRAPHS)
def test_nodata_in_only_some_bands_is_exact(form, pixel_type, monkeypatch):
    _, _, filled, fill = tile_with_gaps(pixel_type)
    filled[0, 0, 0, :9], filled[0, 5, 0, 4:20] = fill[0], fill[5]
    filled[0, 1:4, 0, :3] = np.reshape([2, 3, 4], (3, 1))  # the first markers, which the gaps must then avoid
    monkeypatch.setattr(runner(form, pixel_type), "_float_twin", lambda: None)
    np.testing.assert_equal(runner(form, pixel_type).run(filled), runner(form, "float32").run(filled))


@pytest.mark.parametrize("build", [native.STOCK, native.default_build()])
def test_onnx_runtime_runs_fractions_through_an_integer_file(build):
    pixels = tile_with_gaps("uint8")[2] + np.float32(0.25)
    integer, plain = (runner(Form.FUSED, pixel_type, build) for pixel_type in ("uint8", "float32"))
    assert integer.build == build
    np.testing.assert_equal(integer.run(pixels), plain.run(pixels))


def test_the_command_writes_a_file_that_gives_the_checkpoints_boxes(command, scene, tmp_path):
    assert command("export", "demo-small", "--input", "uint16").code == 0
    pixels = scene.pixels[:, :301, :411]
    assert_same_boxes(
        Detector(tmp_path / "demo-small.onnx").detect(pixels), Detector("demo-small").detect(pixels), 0.9999
    )


@pytest.mark.parametrize("value", [np.float32(0.5), np.uint16(256), np.int16(-1)])
def test_an_engine_refuses_a_value_that_it_would_change(gpu, tmp_path, value):
    pixels = np.full((8, 64, 64), 90, value.dtype)
    detector = Detector(write_unchecked_engine(gpu, "demo-small", tmp_path, pixel_type="uint8"))
    assert len(detector.detect(pixels)) == 0
    pixels[3, 5, 7] = value
    with pytest.raises(InputError, match=rf"odd\.tif: .* such as {value}; .* --input float32"):
        detector.detect(write_raster(tmp_path / "odd.tif", pixels))


@pytest.mark.parametrize(
    ("high", "zoom", "cause"), [(4000, 1, "cannot hold"), (1, 1, "cannot hold"), (255, 2, "resizes")]
)
def test_a_model_that_integers_cannot_feed_is_refused(monkeypatch, tmp_path, high, zoom, cause):
    checkpoint = open_checkpoint("demo-small")
    bands = tuple(replace(band, high=high) for band in checkpoint.spec.bands)
    changed = replace(checkpoint, spec=replace(checkpoint.spec, bands=bands, zoom=zoom))
    monkeypatch.setattr("fressdet_export.task.open_exportable", lambda name: changed)
    with pytest.raises(UsageError, match=cause):
        export("demo-small", tmp_path / "a.engine", engine="fp16", input="uint8")

from dataclasses import replace

import numpy as np
import pytest

from fressdet import Detector, native
from fressdet.data.dataset_file import load_dataset
from fressdet.data.splits import read_split
from fressdet.evaluation.metrics import rank
from fressdet.evaluation.predict import predict
from fressdet.loading import Hardware, load_backend
from fressdet.model.locate import BUNDLED, open_checkpoint
from fressdet.pipeline.runner import run_tiles
from fressdet.runtime.onnx_runner import OnnxRunner
from fressdet_export.graph import build_model
from support import ROOT, assert_same_boxes, real_data, turned

WITH_TWINS = [build for build in native.available() if native.fast_twin(build) != build]


@pytest.fixture(params=WITH_TWINS)
def build(request, monkeypatch):
    monkeypatch.setenv("FRESSDET_NATIVE", request.param)
    return request.param


def test_it_says_what_it_chose_and_finds_the_same_boxes_at_any_turn(build, demo, scene):
    fast = Detector("demo", precision="fast")
    assert fast.backend == f"native ops ({build}, int8 and int16)"
    found = fast.detect(scene.pixels)
    assert_same_boxes(found, demo.detect(scene.pixels), 0.9)
    assert_same_boxes(fast.detect(np.rot90(scene.pixels, 1, (1, 2))), turned(found.corners, scene.pixels.shape[2]), 0.9)


@pytest.mark.parametrize("slow", ["portable", native.STOCK])
def test_without_integer_products_it_is_float32_and_says_so(monkeypatch, scene, slow):
    monkeypatch.setenv("FRESSDET_NATIVE", slow)
    fast, pixels = load_backend("demo", Hardware(precision="fast")), scene.pixels[None, :, :64, :64].astype(np.float32)
    assert fast.backend.endswith("stays in float32")
    np.testing.assert_equal(fast.run(pixels), load_backend("demo", Hardware()).run(pixels))


@pytest.mark.parametrize("name", BUNDLED)
def test_saturated_and_blank_16_bit_tiles_stay_finite(build, name):
    backend = load_backend(name, Hardware(precision="fast"))
    tiles = np.full((4, len(backend.spec.bands), 64, 64), 65535, np.uint16)
    tiles[1, :, :32] = 0
    tiles[2] *= np.random.default_rng(0).integers(0, 2, tiles[2].shape, np.uint16)
    tiles[3] = 0
    assert all(np.isfinite(output).all() for output in run_tiles(backend, tiles, np.ones((4, 64, 64), bool)))


def test_a_saturated_patch_costs_distant_pixels_no_precision(build, scene):
    pixels = np.tile(scene.pixels[None, :, :64], 3)[..., :1280].astype(np.float32)
    fast = load_backend("demo", Hardware(precision="fast"))
    clean = fast.run(pixels).scores[0, :1280].reshape(8, 160, -1)
    pixels[..., :16] = 65535
    spoilt = fast.run(pixels).scores[0, :1280].reshape(8, 160, -1)
    assert not np.array_equal(spoilt[:, 0], clean[:, 0])
    np.testing.assert_array_equal(spoilt[:, 120:], clean[:, 120:])


def test_weights_of_one_sign_and_size_cannot_overflow_a_sum(build, scene):
    """Equal weights on equal inputs give the largest sums that the scaling allows."""
    checkpoint, weights = open_checkpoint("demo"), {}
    for name, value in checkpoint.weights.items():
        weights[name] = np.full_like(value, 0.25 / value.shape[1]) if name.endswith("mix.weight") else value
    model = build_model(replace(checkpoint, weights=weights)).SerializeToString()
    pixels = np.full((1, 8, 64, 64), 200, np.float32)
    exact, fast = (OnnxRunner(model, "equal", kind).run(pixels) for kind in (build, native.fast_twin(build)))
    np.testing.assert_allclose(fast.sides, exact.sides, atol=0.1)


def test_the_result_does_not_depend_on_the_threads(build, scene):
    one, three = (load_backend("demo", Hardware(precision="fast", threads=threads)) for threads in (1, 3))
    pixels = scene.pixels[None].astype(np.float32)
    np.testing.assert_equal(one.run(pixels), three.run(pixels))


def test_it_costs_ships_at_most_half_a_point():
    real_data("ships")
    samples = read_split(load_dataset(ROOT / "recipes" / "ships.yaml"), "val").samples
    backends = (load_backend("ships", Hardware(precision=precision)) for precision in ("float32", "fast"))
    exact, fast = (
        rank([predict(backend, sample) for sample in samples]).mean_average_precision() for backend in backends
    )
    assert fast["ap"] >= exact["ap"] - 0.5

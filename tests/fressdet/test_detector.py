import ast
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

from fressdet import Detector, InputError, ModelError, UsageError, native
from fressdet.model.checkpoint import Checkpoint, save_checkpoint
from fressdet.model.locate import open_checkpoint
from fressdet.synthetic.scene import CLASSES, TRAINING_SEEDS, as_geotiff, make_scene, vehicle_paint
from support import UTM, assert_same_boxes, golden, real_data, shapely_iou, turned, write_raster


def test_finds_the_objects_with_their_classes(demo, scene):
    found = demo.detect(scene.pixels)
    overlaps = shapely_iou(scene.truth.corners, found.corners)
    assert len(found) == len(scene.truth)
    assert overlaps.max(1).min() > 0.7
    assert found.class_ids[overlaps.argmax(1)].tolist() == scene.truth.class_ids.tolist()
    assert found.class_names == CLASSES
    assert demo.classes == CLASSES
    assert not found.warnings
    assert (np.diff(found.scores) <= 0).all()
    assert (found.boxes[:, 2] >= found.boxes[:, 3]).all()


def test_cars_and_decoys_differ_only_beyond_the_visible_bands():
    car, decoy = (vehicle_paint(kind, np.random.default_rng(5)) for kind in ("car", "decoy"))
    assert (car == decoy).tolist() == [True] * 5 + [False] * 3


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "uint32", "float32", "float64"])
def test_type_and_form_of_the_input_change_nothing(demo, scene, tmp_path, dtype):
    pixels = scene.pixels.astype(dtype)
    path = write_raster(tmp_path / "a.tif", pixels, tiled=dtype == "int16", **UTM)
    for image in (pixels, path, str(path)):
        np.testing.assert_array_equal(demo.detect(image).boxes, demo.detect(scene.pixels).boxes)


@pytest.mark.parametrize(
    ("rows", "cols", "tile"), [(320, 448, None), (251, 330, None), (319, 447, None), (319, 447, 256)]
)
def test_detections_turn_with_the_input(demo, scene, rows, cols, tile):
    pixels = scene.pixels[:, :rows, :cols]
    corners = demo.detect(pixels, tile=tile).corners
    for _ in range(3):
        corners, pixels = turned(corners, pixels.shape[2]), np.rot90(pixels, 1, (1, 2))
        assert_same_boxes(corners, demo.detect(pixels, tile=tile))


@pytest.mark.parametrize("size", [1, 255, 256, 257])
def test_sizes_around_a_tile(demo, scene, size):
    pixels = scene.pixels[:, :size, :size]
    tiled, whole = demo.detect(pixels, tile=256), demo.detect(pixels)
    if size == 1:
        assert len(whole) == 0
        assert len(tiled) == 0
    else:
        assert_same_boxes(tiled, whole, 0.9)


def matched_share(first, second):
    overlaps = shapely_iou(first.corners, second.corners) * (first.class_ids[:, None] == second.class_ids)
    return (overlaps.max(1) > 0.7).sum() / max(overlaps.shape)


def test_a_tiled_demo_mosaic_matches_the_whole(demo):
    mosaic = np.block(
        [[make_scene(TRAINING_SEEDS + 2 * row + col, 700, 750, 70).pixels for col in (0, 1)] for row in (0, 1)]
    )
    whole = demo.detect(mosaic, tile=2048)
    assert len(whole) > 250
    assert matched_share(whole, demo.detect(mosaic, tile=512)) >= 0.98


def test_a_tiled_ships_mosaic_matches_the_whole(ships):
    images = [rasterio.open(path).read(1) for path in sorted(real_data("ships", "images", "val").iterdir())]
    cells = [image[:300, :480] for image in images if image.shape[0] >= 300 and image.shape[1] >= 480][:60]
    mosaic = np.block([cells[row : row + 5] for row in range(0, 60, 5)])
    whole = ships.detect(mosaic, tile=4096)
    assert len(whole) > 60
    assert matched_share(whole, ships.detect(mosaic, tile=1024)) >= 0.98


def test_one_nan_costs_nothing(demo, scene):
    pixels = scene.pixels.astype(np.float32)
    pixels[:, 0, 0], pixels[2, 1, 1] = np.nan, np.inf
    assert_same_boxes(demo.detect(pixels), demo.detect(scene.pixels), 0.95)


def test_no_box_in_the_void(demo, scene):
    pixels = scene.pixels.astype(np.float32)
    pixels[..., 224:] = np.nan
    assert 200 < demo.detect(pixels, conf=0).boxes[:, 0].max() < 224
    assert len(demo.detect(pixels * np.nan, conf=0)) == 0


def test_a_model_that_enlarges_names_no_negative_value_in_an_unsigned_image(tmp_path):
    small = open_checkpoint("demo-small")
    save_checkpoint(Checkpoint(replace(small.spec, zoom=2), small.weights), model := tmp_path / "zoomed.safetensors")
    pixels = np.random.default_rng(0).integers(0, 4000, (8, 20, 20), np.uint16)
    pixels[0, 0, 0] = 0
    (warning,) = Detector(model).detect(pixels).warnings
    assert "its values run from 0 to" in warning


@pytest.mark.parametrize("gain", [257, 1 / 255])
def test_another_value_range_is_named_and_can_be_rescaled(demo, scene, gain):
    pixels = scene.pixels * float(gain)
    (warning,) = demo.detect(pixels).warnings
    advised = ast.literal_eval(warning.partition("other units; give rescale=")[2])
    assert advised == pytest.approx((4 * gain, 255 * gain), rel=1e-4)
    rescaled = demo.detect(pixels, rescale=advised)
    assert not rescaled.warnings
    assert_same_boxes(rescaled, demo.detect(scene.pixels))


def test_another_resolution_is_named_and_can_be_resampled(demo, scene, tmp_path):
    fine = scene.pixels.repeat(3, 1).repeat(3, 2)
    path = write_raster(tmp_path / "a.tif", fine, crs=UTM["crs"], transform=UTM["transform"] @ Affine.scale(1 / 3))
    (warning,) = demo.detect(path).warnings
    assert "0.05 m" in warning
    assert "0.15 m" in warning
    assert "resample=True" in warning
    assert_same_boxes(demo.detect(path, resample=True).corners / 3, demo.detect(scene.pixels), 0.85)
    with pytest.raises(InputError, match="resolution is unknown"):
        demo.detect(scene.pixels, resample=True)


def test_bands_that_look_wrong_are_named(demo, scene, tmp_path):
    (tmp_path / "a.tif").write_bytes(as_geotiff(scene.pixels[::-1], demo.bands[::-1]))
    found = demo.detect(tmp_path / "a.tif")
    assert "took band 8 (coastal) as coastal" in found.warnings[0]
    assert_same_boxes(found, demo.detect(scene.pixels))
    opaque = np.vstack([scene.pixels[:7], np.full_like(scene.pixels[:1], 255)])
    path = write_raster(tmp_path / "b.tif", opaque, colorinterp=["gray", *["undefined"] * 6, "alpha"])
    assert "looks like a mask" in demo.detect(path).warnings[0]
    with pytest.raises(InputError, match="row,col,band"):
        demo.detect(scene.pixels.transpose(1, 2, 0))


def test_classes_filter(demo, scene):
    everything = demo.detect(scene.pixels)
    assert_same_boxes(demo.detect(scene.pixels, classes=["bus", 0]), everything[np.isin(everything.class_ids, (0, 3))])


@pytest.mark.parametrize(
    "options",
    [
        {"conf": 2},
        {"iou": float("nan")},
        {"tile": 8},
        {"overlap": -1},
        {"classes": ["ufo"]},
        {"bands": "1,2"},
        {"axes": "x"},
        {"rescale": (5, 5)},
    ],
)
def test_wrong_options_are_named(demo, scene, options):
    with pytest.raises(UsageError, match=next(iter(options))):
        demo.detect(scene.pixels, **options)


def test_several_threads_share_one_detector(demo, scene):
    images = [scene.pixels[:, : 128 + 32 * (index % 6)] for index in range(18)]
    with ThreadPoolExecutor(6) as pool:
        for image, found in zip(images, pool.map(demo.detect, images), strict=True):
            np.testing.assert_array_equal(found.boxes, demo.detect(image).boxes)


def test_the_authors_checkpoint_gives_the_golden_boxes():
    expected = golden.load("wide")
    best = expected["decoded"][0].T[expected["decoded"][0, 4:12].max(0).argmax()]
    found = Detector(real_data("release", "seeded_last.pt")).detect(expected["input"], conf=0)
    assert found.scores[0] == pytest.approx(best[4:12].max(), abs=1e-4)
    np.testing.assert_allclose(found.boxes[0, :4], [*best[:2], *sorted(best[2:4], reverse=True)], atol=0.05)


def test_detecting_exporting_and_serving_import_no_pytorch(tmp_path):
    code = """
import sys, numpy, fressdet, fressdet_serve.app
fressdet.Detector('ships').detect(numpy.ones((9, 9)))
sys.exit('torch' in sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"FRESSDET_CACHE": str(tmp_path)})
    assert len(list(tmp_path.glob("*.onnx"))) == 1


def test_a_damaged_or_unwritable_cache_is_survived(demo, scene, monkeypatch, tmp_path, caplog):
    for cached in Path(os.environ["FRESSDET_CACHE"]).glob("*.onnx"):
        (tmp_path / cached.name).write_bytes(cached.read_bytes()[:999])
    for folder in (tmp_path, tmp_path / cached.name / "below a file"):
        monkeypatch.setenv("FRESSDET_CACHE", str(folder))
        assert_same_boxes(Detector("demo").detect(scene.pixels), demo.detect(scene.pixels))
    assert "set FRESSDET_CACHE" in caplog.text


def test_without_the_native_ops_it_works_and_says_so(demo, scene, monkeypatch, caplog):
    monkeypatch.setattr(native, "portable_library", lambda: None)
    detector = Detector("demo")
    assert "slower" in detector.backend
    assert "and reinstall FressDet" in caplog.text
    assert_same_boxes(detector.detect(scene.pixels), demo.detect(scene.pixels), 0.999)


def test_bfloat16_is_close_or_refused(demo, scene):
    if native.BFLOAT16 in native.available():
        assert_same_boxes(Detector("demo", precision="bfloat16").detect(scene.pixels), demo.detect(scene.pixels), 0.9)
    else:
        with pytest.raises(UsageError, match="AVX-512"):
            Detector("demo", precision="bfloat16")


@pytest.mark.parametrize("name", ["a.onnx", "a.safetensors", "a.pt", "a.engine"])
def test_a_file_that_is_no_model(tmp_path, name):
    with pytest.raises(ModelError, match="no such model"):
        Detector(tmp_path / name)
    for content in (b"", b"not a model"):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ModelError, match=f"{name}: [^\n]+; "):
            Detector(tmp_path / name)

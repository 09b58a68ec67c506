import ast
import re
from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
import rasterio

from fressdet import Detector
from fressdet.errors import Remark, code_of
from fressdet.geometry.overlap import iou_matrix
from fressdet.model.locate import open_checkpoint
from fressdet.model.look import SWATCH, describe, learn_look
from fressdet.pipeline.foreign import judge, trial
from fressdet.synthetic.scene import TRAINING_SEEDS, make_scene
from support import demo_with, real_data


@pytest.fixture(autouse=True)
def _with_nothing_remembered():
    judge._like.cache_clear()


@pytest.fixture(scope="module")
def small():
    return Detector("demo-small")


@pytest.fixture
def trials(monkeypatch):
    run, made = trial.Trial.run, []
    monkeypatch.setattr(trial.Trial, "run", lambda self, options: made.append(options) or run(self, options))
    return made


def enlarged(pixels, factor):
    size = (pixels.shape[2] * factor, pixels.shape[1] * factor)
    return np.stack([PIL.Image.fromarray(band).resize(size, PIL.Image.Resampling.BICUBIC) for band in pixels])


def advice(found):
    (warning,) = (line for line in found.warnings if not isinstance(line, Remark))
    name, value = re.search(r"; give (\w+)=(.+)$", warning).groups()
    return {name: ast.literal_eval(value)}


def share_found_again(expected, found, factor=1):
    boxes = expected.boxes * (factor, factor, factor, factor, 1)
    return (iou_matrix(boxes, found.boxes).max(1, initial=0) > 0.5).mean()


def assert_the_advice_brings_the_boxes_back(detector, ordinary, foreign, option):
    expected, advised = detector.detect(ordinary), advice(detector.detect(foreign))
    assert not expected.warnings
    assert list(advised) == [option]
    factor = foreign.shape[-1] / ordinary.shape[-1]
    assert share_found_again(expected, detector.detect(foreign, **advised), factor) >= 0.8


FORMS = {
    "twelve bits": ("rescale", lambda pixels: pixels.astype(np.uint16) * 16),
    "zero to one": ("rescale", lambda pixels: pixels / np.float32(255)),
    "a tenth as bright": ("rescale", lambda pixels: pixels // 10),
    "bands reversed": ("bands", lambda pixels: pixels[::-1]),
    "four times as large": ("scale", lambda pixels: enlarged(pixels, 4)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_foreign_form_gets_advice_that_works(small, scene, form):
    option, change = FORMS[form]
    assert_the_advice_brings_the_boxes_back(small, scene.pixels, change(scene.pixels), option)


def test_thermal_frames_in_degrees():
    frame = np.asarray(PIL.Image.open(real_data("thermal", "images", "val") / "0_130_90_0_09869.jpg"))
    degrees = 12 + frame * np.float32(25 / 255)
    assert_the_advice_brings_the_boxes_back(Detector("thermal"), frame, degrees, "rescale")


def test_band_files_that_sort_as_blue_green_nir_red():
    with rasterio.open(real_data("trees", "images") / "santa_monica_2020_14.tif") as tile:
        pixels = tile.read()
    assert_the_advice_brings_the_boxes_back(Detector("trees"), pixels, pixels[[2, 1, 3, 0]], "bands")


def test_sentinel2_values_that_carry_an_undeclared_offset():
    with rasterio.open(real_data("vessels", "images", "val") / "durban.tif") as port:
        pixels = port.read(window=((370, 700), (590, 920)))
    assert advice(Detector("vessels").detect(pixels + 1000)) == {"rescale": (1000, 11000)}


def test_bands_in_reverse_are_named_though_their_boxes_are_as_sure():
    with rasterio.open(real_data("vessels", "images", "val") / "durban.tif") as port:
        pixels = port.read(window=((640, 960), (0, 320)))
    assert advice(Detector("vessels").detect(pixels[::-1])) == {"bands": [4, 3, 2, 1]}


def test_an_image_that_no_option_helps_is_called_unlike(small):
    noise = np.random.default_rng(0).integers(0, 256, (8, 192, 192), np.uint8)
    assert list(map(code_of, small.detect(noise).warnings)) == ["unlike_training"]


@pytest.mark.parametrize("seed", range(3))
def test_empty_ground_is_not_foreign(small, seed):
    assert not small.detect(make_scene(TRAINING_SEEDS + 5 + seed, 256, 256, 0).pixels).warnings


def test_a_low_confidence_does_not_make_faint_boxes_sure():
    spec = replace(open_checkpoint("demo-small").spec, confidence=0.1)
    assert trial.sureness(np.full(9, 0.35), spec) == 0
    assert trial.sureness(np.ones(2), spec) == pytest.approx(2)


def test_an_ordinary_image_costs_no_trial(small, scene, trials):
    small.detect(scene.pixels)
    assert not trials


def test_like_files_are_diagnosed_once(small, scene, trials):
    first, made = advice(small.detect(scene.pixels // 10)), len(trials)
    assert advice(small.detect(scene.pixels[:, ::-1] // 10)) == first
    assert len(trials) == made > 0


def test_advice_changes_no_box(small, scene):
    assert share_found_again(small.detect(scene.pixels), small.detect(scene.pixels // 10)) < 0.5


def test_a_model_with_only_its_bands_statistics_notices_other_units(scene, tmp_path):
    old = Detector(demo_with(tmp_path, look=None))
    assert_the_advice_brings_the_boxes_back(old, scene.pixels, scene.pixels / np.float32(255), "rescale")


def test_one_extreme_pixel_is_named(small, scene):
    pixels = scene.pixels.astype(np.int32)
    pixels[:, 3, 3] = -(2**31)
    assert f"nodata={-(2**31)}" in small.detect(pixels).warnings[0]


def test_a_far_view_with_weak_boxes_is_advised_to_enlarge(small, scene):
    far = np.stack([PIL.Image.fromarray(band).reduce(4) for band in scene.pixels])
    assert advice(small.detect(far)) == {"scale": 3}


def test_rare_ground_of_the_training_images_is_familiar():
    random, bands = np.random.default_rng(0), open_checkpoint("ships").spec.bands

    def images(count, level):
        return list(random.normal(level, 5, (count, 4, 1, 8, SWATCH)).astype(np.float32))

    rare = [swatches * gain for swatches, gain in zip(images(20, 100), np.geomspace(0.02, 50, 20), strict=True)]
    look = learn_look(images(600, 100) + rare, images(30, 100), bands)
    assert sum(look.distance(describe(swatches, bands)) > 1 for swatches in rare) <= 7

"""What a run takes from its data and from its starting model, before any step."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import fressdet
from fressdet.data.auto_recipe import Machine
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.decode import anchor_grid
from fressdet.model.locate import open_checkpoint
from fressdet.raster.window import Window
from fressdet.tasks import briefing, preparation
from fressdet.training import validation
from fressdet.training.crops import CropSampler, as_batch
from fressdet.training.loss import detection_loss
from fressdet.training.start import as_candidate
from fressdet.training.teacher import Rehearsal, Teacher
from fressdet.training.transfer import transfer
from fressdet.variants.build import build_network
from support import UTM, demo_with, detections, write_dataset, write_raster


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.setattr(briefing, "write_sample_sheet", lambda *_: None)

    def prepare(keys, start=None, arch="", add_classes=False):
        (tmp_path / "d.yaml").write_text(f"train: images\nval: images\n{keys}")
        request = preparation.Request(tmp_path / "d.yaml", tmp_path, start, None, None, arch, None, False, add_classes)
        return preparation.prepare(request, Machine(1))

    return prepare


def one_image(root, pixels, line="0 .5 .5 .3 .2", **profile):
    write_raster(root / "images" / "a.tif", pixels, **profile)
    (root / "images" / "a.txt").write_text(line)


def test_what_the_start_records_of_its_input_is_inherited(plan, tmp_path):
    start = open_checkpoint("vessels").spec
    values = np.random.default_rng(0).normal(0, 1, (4, 96, 96))
    pixels = [(band.mean + band.deviation * own).clip(1) for band, own in zip(start.bands, values, strict=True)]
    one_image(tmp_path, np.array(pixels, np.uint16))
    spec = plan("names: vessel\nrecipe: {epochs: 1}", "vessels").spec
    assert (spec.reflectance, spec.zoom, spec.parent) == (10_000, start.zoom, start.identity)
    assert [(band.name, band.mean) for band in spec.bands] == [(band.name, band.mean) for band in start.bands]


def test_a_start_from_another_sensor_lends_only_its_weights(plan, tmp_path):
    pixels = np.random.default_rng(0).integers(0, 255, (4, 96, 96), np.uint8)
    one_image(tmp_path, pixels, names=("B02", "B05", "B06", "B07"))
    spec = plan("names: tree", "vessels").spec
    assert spec.reflectance is None
    assert spec.bands[0].name == "B02"
    assert spec.bands[0].mean == pytest.approx(127, abs=2)


def test_bands_in_another_order_are_read_in_the_starts(plan, tmp_path):
    names = [band.name for band in open_checkpoint("vessels").spec.bands]
    one_image(tmp_path, np.ones((4, 96, 96), np.uint16), names=names[::-1])
    assert plan("names: vessel", "vessels").train[0].choice.data == (3, 2, 1, 0)


def test_an_unbeaten_start_keeps_what_decides_its_boxes_and_takes_the_users_words(plan, tmp_path, caplog):
    write_dataset(tmp_path, images=1)
    start = demo_with(tmp_path, confidence=0.123, terms="Ours.", lengths={"car": (1, 9), "bus": (5, 30)})
    made = plan("names: [Car, d, t, b]\nignore: [d, t, b]\ndescription: Mine.", start)
    assert "the labels leave out decoy, truck, bus" in caplog.text
    assert "add_classes=True" in caplog.text
    spec = as_candidate(made.start, replace(made.spec, classes=("Car",))).spec
    assert (spec.confidence, spec.description, spec.terms, spec.lengths) == (0.123, "Mine.", "Ours.", {"Car": (1, 9)})


@pytest.mark.parametrize(
    ("names", "conf", "objects", "threshold"),
    [("Car", {}, 20, 0.6), ("Car", {"car": 0.7}, 20, 0.7), ("Car", {}, 400, 0.1), ("shed", {}, 20, 0.1)],
)
def test_the_starts_threshold_moves_only_on_good_evidence(plan, tmp_path, monkeypatch, names, conf, objects, threshold):
    one_image(tmp_path, np.random.default_rng(0).integers(0, 255, (8, 96, 96), np.uint8))
    made = plan(f"names: {names}", demo_with(tmp_path, confidence=0.6, defaults={"conf": conf} if conf else {}))
    boxes = [[20 * place, 0, 9, 9, 0] for place in range(objects)]
    scores = np.where(np.arange(objects) % 20, 0.9, 0.2)  # one in twenty is faint
    monkeypatch.setattr(validation, "runner_of", lambda *_: None)
    monkeypatch.setattr(validation, "predict", lambda *_: (detections(boxes, scores), detections(boxes)))
    spec, _ = validation.validate(Checkpoint(made.spec, {}), made, torch.device("cpu"))
    assert spec.confidence == threshold


def test_training_sees_an_image_at_the_size_that_detection_will(plan, tmp_path):
    pixels = np.zeros((8, 200, 300), np.uint8)
    pixels[:, 80:120, 120:180] = 200
    one_image(tmp_path, pixels, "0 .5 .5 .2 .2", **UTM)
    made = plan("names: car", demo_with(tmp_path, pixel_sizes=(0.3, 0.6)))
    (sample,) = made.resized_train
    np.testing.assert_allclose(sample.truth.boxes[0, :4], [75, 50, 30, 20])
    with sample.open() as image:
        rows, cols = np.nonzero(image.read(Window(0, 0, sample.rows, sample.cols), [0] * 8).pixels[0] > 100)
    assert [cols.min(), cols.max() + 1, rows.min(), rows.max() + 1] == [60, 90, 40, 60]
    assert made.spec.resolution == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(
    ("line", "arch", "size", "zoom"),
    [
        ("0 .5 .5 .1 .06", "", "fine", 1),
        ("0 .5 .5 .1 .06", "size=small", "small", 1.5),
        ("0 .5 .5 .3 .2", "", "full", 1),
    ],
)
def test_tiny_objects_get_the_fine_size_in_place_of_a_zoom(plan, tmp_path, line, arch, size, zoom):
    one_image(tmp_path, np.ones((1, 100, 100), np.uint8), line)
    spec = plan("names: a", arch=arch).spec
    assert (spec.architecture.size, spec.zoom) == (size, zoom)


def test_bands_of_nothing_but_nodata_are_named_and_muted(plan, tmp_path, caplog):
    pixels = np.random.default_rng(0).integers(100, 900, (5, 96, 96), np.int16)
    pixels[[1, 3]] = -32768
    one_image(tmp_path, pixels, nodata=-32768)
    bands = plan("names: a").spec.bands
    assert "hold only nodata, which the model will not heed: band 2, band 4" in caplog.text
    assert bands[0].mean == pytest.approx(500, abs=10)
    assert abs(900 - bands[1].mean) / bands[1].deviation < 0.001


def test_added_classes_follow_the_old_ones_which_only_the_teacher_teaches(plan, tmp_path):
    write_dataset(tmp_path, images=1)
    (tmp_path / "labels" / "0.txt").write_text("1 0.1 0.1 0.15 0.12")
    made = plan("names: [car, shed]\nrecipe: {crops: 128, batch: 1}", "demo-small", add_classes=True)
    assert made.spec.classes == ("car", "decoy", "truck", "bus", "shed")
    assert made.kept == (0, 1, 2, 3)
    assert made.train[0].truth.class_ids.tolist() == [4]

    teacher = Teacher(made.spec, made.start.weights, made.kept, torch.device("cpu"))
    unsure = replace(made.train[0], ignored=np.array([[60.0, 12, 20, 10, 0]]))
    sampler = CropSampler([unsure], made.spec, made.recipe)
    batch = teacher.teach(as_batch(sampler.whole_images(1, np.random.default_rng(0)), sampler.strides), None)
    assert batch.class_ids[batch.is_target].tolist() == [4]
    assert batch.is_ignored.sum() == 1

    (showing,) = teacher.its_objects([unsure])
    assert (len(showing.truth), len(showing.ignored)) == (5, 2)
    (rehearsed,) = Rehearsal([showing], made.spec, made.recipe).crops(0)
    assert not rehearsed.is_target.any()

    network = build_network(made.spec, transfer(made.start, made.spec, build_network(made.spec).weights())).eval()
    with torch.no_grad():
        logits = network(batch.pixels)

    def pull_on_classes(shift):
        scores = (logits.classes + shift).requires_grad_()
        detection_loss(logits._replace(classes=scores), batch, made.spec.architecture, made.recipe).terms[1].backward()
        return scores.grad[0].sum(0)

    assert pull_on_classes(0)[:4].abs().max() < 1e-4
    assert pull_on_classes(0)[4] < -0.01
    assert pull_on_classes(-2)[:4].sum() < -0.1

    bins = (logits.bins + torch.linspace(0, 2, 16)).requires_grad_()
    loss = detection_loss(logits._replace(bins=bins), batch, made.spec.architecture, made.recipe)
    is_held = torch.autograd.grad(loss.terms[2], bins)[0][0, :, 0, -1] > 0
    anchors = anchor_grid(128, 128, sampler.strides)
    assert is_held[(anchors[:, :2] > 32).any(1)].all()  # away from the shed, even where the teacher sees nothing


@pytest.mark.parametrize(("steps_taken", "shrinking"), [(0, 1), (150, 1), (600, 0.5)])
def test_steps_are_largest_for_a_new_class_and_shrink_in_a_long_run(steps_taken, shrinking):
    start = open_checkpoint("ships")
    spec = replace(start.spec, classes=("ship", "buoy"))
    student = build_network(spec)
    lift, readout = student.backbone.lift.weight, student.heads[0].class_readout.bias
    with torch.no_grad():
        for parameter in (lift, readout):
            parameter.zero_()
        with Teacher(spec, start.weights, [0], torch.device("cpu")).restraining(student, steps_taken):
            for parameter in (lift, readout):
                parameter.fill_(1)
    assert [lift.max().item(), *readout.tolist()] == pytest.approx(shrinking * np.array([0.7, 1.2, 10]))


def test_a_run_that_adds_a_class_resumes_without_its_start(tmp_path):
    data = write_dataset(tmp_path, "epochs: 1, validations: 1", images=1)
    data.write_text(data.read_text().replace("[car, decoy, truck, bus]", "shed"))
    (tmp_path / "labels" / "0.txt").write_text("0 0.1 0.1 0.15 0.12")
    fressdet.train(data, tmp_path / "run", start="demo-small", add_classes=True, quiet=True)
    fressdet.train(data, tmp_path / "run", resume=True, epochs=2, quiet=True)
    last, start = open_checkpoint(tmp_path / "run" / "last.safetensors"), open_checkpoint("demo-small")
    assert last.training_state["step"] == 2
    assert last.spec.confidence == start.spec.confidence
    assert list(last.spec.defaults["conf"]) == ["shed"]
    means = [name for name in start.weights if name.endswith("running_mean")]
    np.testing.assert_array_equal(last.weights[means[0]], start.weights[means[0]])
    moved = [name for name, value in start.weights.items() if not np.array_equal(last.weights[name], value)]
    assert {name.split(".")[2] for name in moved if name.startswith("backbone.stages.")} == {"2", "3"}


@pytest.mark.parametrize(
    ("keys", "more", "message"),
    [
        ("", {"start": None}, "needs the model"),
        ("", {"arch": "size=fine"}, "keeps the starting model's network"),
        ("bands: [1, 2]", {}, "has 2 bands"),
        ("recipe: {zoom: 2}", {}, "gives zoom"),
    ],
)
def test_adding_classes_refuses_what_would_lose_the_old_ones(plan, tmp_path, keys, more, message):
    write_dataset(tmp_path, images=1)
    with pytest.raises(fressdet.FressDetError, match=message):
        plan(f"nc: 4\n{keys}", **{"start": "demo-small"} | more, add_classes=True)


def test_corrections_of_every_class_give_the_trained_model_although_the_start_scores_better(tmp_path):
    data = write_dataset(tmp_path, "epochs: 1, validations: 1, learning_rate: 0.03, warmup_epochs: 0")
    with (tmp_path / "labels" / "0.txt").open("a") as labels:
        labels.write("\n3 0.1 0.1 0.15 0.12")  # the scenes have no bus
    best = open_checkpoint(fressdet.train(data, tmp_path / "run", start="demo-small", add_classes=True, quiet=True))
    last = open_checkpoint(tmp_path / "run" / "last.safetensors")
    assert last.training_state["settings"]["kept_classes"] == []
    assert last.spec.validation["ap"] < fressdet.evaluate(data, "demo-small")["ap"]
    np.testing.assert_equal(dict(best.weights), dict(last.weights))
    assert best.spec.look == open_checkpoint("demo-small").spec.look

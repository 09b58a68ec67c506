import json
import sys

import numpy as np
import pytest
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

import fressdet
from fressdet.evaluation.metrics import IOU_THRESHOLDS, match_by_distance, match_by_iou, rank
from fressdet.evaluation.report import Evaluation
from support import demo_with, detections, write_dataset


def noisy_pairs(seed, spacing=0):
    """Upright boxes in twelve images. With a `spacing`, no two objects touch."""
    random, pairs = np.random.default_rng(seed), []
    for _ in range(12):
        true = random.uniform((0, 0, 10, 10, 0), (120, 120, 50, 50, 0), (random.integers(9), 5))
        true[:, 0] += spacing * np.arange(len(true))
        true_ids = random.integers(3, size=len(true))
        picks = random.integers(len(true), size=random.integers(14)) if len(true) else np.arange(0)
        found = true[picks] + random.uniform(-1, 1, (len(picks), 5)) * (4, 4, 5, 5, 0)
        found_ids = np.where(random.random(len(picks)) < 0.8, true_ids[picks], 3)
        pairs.append((detections(found, random.random(len(found)), found_ids), detections(true, None, true_ids)))
    return pairs


def coco_precision(pairs, **parameters):
    """pycocotools' mean precision at each IoU threshold, where a box's length stands in for its area."""

    def as_coco(images):
        rows = []
        for image, boxes in enumerate(images):
            for corners, class_id, score in zip(boxes.corners, boxes.class_ids, boxes.scores, strict=True):
                size = np.ptp(corners, axis=0)
                box = {"bbox": [*corners.min(0), *size], "area": size.max(), "iscrowd": 0, "score": score}
                rows.append({"id": len(rows) + 1, "image_id": image, "category_id": int(class_id), **box})
        coco = COCO()
        coco.dataset = {"images": [{"id": n} for n in range(12)], "categories": [{"id": n} for n in range(4)]}
        coco.dataset["annotations"] = rows
        coco.createIndex()
        return coco

    found, truth = map(as_coco, zip(*pairs, strict=True))
    theirs = COCOeval(truth, found, "bbox")
    vars(theirs.params).update(parameters)
    theirs.evaluate(), theirs.accumulate()
    return 100 * np.ma.masked_less(theirs.eval["precision"][..., 0, -1], 0).mean((1, 2))


@pytest.mark.parametrize("seed", range(3))
def test_average_precision_agrees_with_pycocotools_on_upright_boxes(seed):
    pairs = noisy_pairs(seed)
    usual, (loose,) = coco_precision(pairs), coco_precision(pairs, iouThrs=[0.3])
    expected = {"ap": usual.mean(), "ap50": usual[0], "ap75": usual[5], "ap30": loose}
    assert rank(pairs).mean_average_precision() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("lengths", [(16, 32), (32, 64)])
def test_average_precision_by_size_agrees_with_pycocotools_ranges(lengths):
    pairs = noisy_pairs(0, spacing=200)
    theirs, ours = coco_precision(pairs, areaRng=[lengths]), rank(pairs).of_lengths(*lengths).mean_average_precision()
    assert [ours["ap"], ours["ap50"]] == pytest.approx([theirs.mean(), theirs[0]], abs=1e-6)


def test_squares_45_degrees_apart_do_not_match_at_three_quarters():
    partners = match_by_iou(detections([[0, 0, 10, 10, np.pi / 4]]), detections([[0, 0, 10, 10, 0]]))
    assert IOU_THRESHOLDS[partners[0] == 0].max() == pytest.approx(0.7)


def test_points_match_one_to_one_within_the_radius():
    found = detections([[x, 0, 2, 2, 0] for x in (3, 1, 26, 50)], [0.9, 0.8, 0.7, 0.6], [0, 0, 0, 1])
    truth = detections([[x, 0, 2, 2, 0] for x in (0, 20, 50)])
    assert match_by_distance(found, truth, 5)[:, 0].tolist() == [0, -1, -1, -1]
    assert match_by_distance(found, truth, 6)[:, 0].tolist() == [0, -1, 1, -1]


def test_a_hit_counts_at_its_objects_size_and_a_false_box_at_its_own():
    pairs = [(detections([[0, 0, 17, 9, 0], [500, 0, 300, 9, 0]]), detections([[0, 0, 15, 9, 0], [90, 0, 40, 9, 0]]))]
    rows = Evaluation(("a", "b"), pairs, rank(pairs), None, [], [0], megapixels=4).by_length(0.5)
    figures = [[row[key] for key in ("least", "under", "recall", "false_per_megapixel")] for row in rows]
    assert figures == [[8, 16, 1, 0], [32, 64, 0, 0], [256, None, None, 0.25]]


def test_precision_recall_confusion_and_the_best_threshold():
    def row(*places):
        return [[50 * place, 0, 9, 9, 0] for place in places]

    pairs = [
        (
            detections(row(0, 1, 2, 7), [0.9, 0.8, 0.4, 0.3], [0, 1, 1, 0]),
            detections(row(0, 1, 2, 3), None, [0, 1, 0, 1]),
        )
    ]
    evaluation = Evaluation(("a", "b"), pairs, rank(pairs), None, [], [0, 1], megapixels=1)
    assert evaluation.deciding.best_confidence() == pytest.approx(0.6)
    assert evaluation.deciding.at_confidence(0.35) == pytest.approx(
        {"precision": 2 / 3, "recall": 0.5, "f_score": 4 / 7}
    )
    assert evaluation.confusion(0.1).tolist() == [[1, 1, 0], [0, 1, 1], [1, 0, 0]]


def test_the_command_turns_images_and_draws_its_plots(command, tmp_path):
    outcome = command("eval", write_dataset(tmp_path), "--model", "demo", "--rotate", "0,30,90", "--out", "report")
    assert outcome.code == 0
    assert "turned 30" in outcome.out
    upright, slanted, quarter = json.loads((tmp_path / "report" / "metrics.json").read_text())["rotation"]
    assert quarter["ap"] == pytest.approx(upright["ap"], abs=0.01)
    assert slanted["ap50"] > 90
    assert {path.stem for path in (tmp_path / "report").glob("*.png")} == {"confusion", "precision_recall", "rotation"}


def test_a_dataset_of_some_of_the_models_classes_is_scored_on_those_alone(command, tmp_path):
    data = write_dataset(tmp_path)
    for path in (tmp_path / "labels").iterdir():
        path.write_text("".join(line for line in path.read_text().splitlines(True) if line.startswith("0")))
    data.write_text(data.read_text().replace(", decoy, truck, bus", ""))
    figures = fressdet.evaluate(data, "demo")
    assert figures["precision"] == figures["classes"]["car"]["precision"] > 0.9
    assert "does not label them: decoy, truck, bus" in command("eval", data, "--model", "demo").out


def test_the_command_names_only_the_classes_with_a_confidence_of_their_own(command, tmp_path):
    model = demo_with(tmp_path, confidence=0.4, defaults={"conf": {"truck": 0.7}})
    outcome = command("eval", write_dataset(tmp_path, images=1), "--model", model)
    assert "confidence 0.4, 0.7 for truck, matched" in outcome.out


def test_a_split_with_no_objects_is_scored_by_its_false_boxes(command, tmp_path, demo):
    data = write_dataset(tmp_path, images=1)
    (tmp_path / "labels" / "0.txt").write_text("")
    assert command("eval", data, "--model", "demo", "--out", "report").code == 0
    figures = json.loads((tmp_path / "report" / "metrics.json").read_text())
    assert figures["ap50"] is None
    assert figures["false_per_megapixel"] == pytest.approx(len(demo.detect(tmp_path / "images" / "0.tif")) / 0.128**2)
    assert sum(row["false_boxes"] for row in figures["classes_without_objects"].values()) == figures["false_boxes"]


def test_scale_resizes_the_images_and_not_the_labels(tmp_path):
    data = write_dataset(tmp_path, images=2)
    slightly, greatly = (fressdet.evaluate(data, "demo", scale=scale)["ap50"] for scale in (1.1, 0.2))
    assert slightly > 90
    assert greatly < 50


def test_without_matplotlib_the_figures_are_still_written(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    figures = fressdet.evaluate(write_dataset(tmp_path, images=1), "demo", out=tmp_path / "report")
    assert json.loads((tmp_path / "report" / "metrics.json").read_text()) == figures
    assert "no plots" in caplog.text

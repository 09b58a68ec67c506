import json

import numpy as np
import pytest
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from fressdet.evaluation.metrics import hits_by_distance, hits_by_iou, rank
from fressdet.evaluation.report import Evaluation
from support import detections, write_dataset


@pytest.mark.parametrize("seed", range(3))
def test_average_precision_agrees_with_pycocotools_on_upright_boxes(seed):
    random, pairs, rows = np.random.default_rng(seed), [], ([], [])
    for image in range(12):
        true = random.uniform((0, 0, 10, 10, 0), (120, 120, 50, 50, 0), (random.integers(9), 5))
        true_ids = random.integers(3, size=len(true))
        picks = random.integers(len(true), size=random.integers(14)) if len(true) else np.arange(0)
        found = true[picks] + random.uniform(-1, 1, (len(picks), 5)) * (4, 4, 5, 5, 0)
        found_ids = np.where(random.random(len(picks)) < 0.8, true_ids[picks], 3)
        pairs.append((detections(found, random.random(len(found)), found_ids), detections(true, None, true_ids)))
        for side, boxes, made in zip(rows, (found, true), pairs[-1], strict=True):
            for (x, y, w, h, _), class_id, score in zip(boxes, made.class_ids, made.scores, strict=True):
                box = {"bbox": [x - w / 2, y - h / 2, w, h], "area": w * h, "iscrowd": 0, "score": score}
                side.append({"id": len(side) + 1, "image_id": image, "category_id": int(class_id), **box})
    truth = COCO()
    truth.dataset = {
        "info": {},
        "images": [{"id": n} for n in range(12)],
        "categories": [{"id": n} for n in range(4)],
        "annotations": rows[1],
    }
    truth.createIndex()
    theirs = COCOeval(truth, truth.loadRes(rows[0]), "bbox")
    theirs.evaluate(), theirs.accumulate(), theirs.summarize()
    ours = rank(pairs).mean_average_precision()
    assert [ours["ap"], ours["ap50"], ours["ap75"]] == pytest.approx(100 * theirs.stats[:3], abs=1e-6)


def test_squares_45_degrees_apart_do_not_match_at_three_quarters():
    hits = hits_by_iou(detections([[0, 0, 10, 10, np.pi / 4]]), detections([[0, 0, 10, 10, 0]]))
    assert hits[0].tolist() == [True] * 5 + [False] * 5


def test_points_match_one_to_one_within_the_radius():
    found = detections([[x, 0, 2, 2, 0] for x in (3, 1, 26, 50)], [0.9, 0.8, 0.7, 0.6], [0, 0, 0, 1])
    truth = detections([[x, 0, 2, 2, 0] for x in (0, 20, 50)])
    assert hits_by_distance(found, truth, 5)[:, 0].tolist() == [True, False, False, False]
    assert hits_by_distance(found, truth, 6)[:, 0].tolist() == [True, False, True, False]


def test_precision_recall_confusion_and_the_best_threshold():
    def row(*places):
        return [[50 * place, 0, 9, 9, 0] for place in places]

    pairs = [
        (
            detections(row(0, 1, 2, 7), [0.9, 0.8, 0.4, 0.3], [0, 1, 1, 0]),
            detections(row(0, 1, 2, 3), None, [0, 1, 0, 1]),
        )
    ]
    evaluation = Evaluation(("a", "b"), pairs, rank(pairs), None)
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

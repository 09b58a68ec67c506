"""COCO's average precision, by true polygon IoU, with no cap on the detections in an image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.geometry.boxes import Floats
from fressdet.geometry.overlap import overlaps

IOU_THRESHOLDS = np.linspace(0.5, 0.95, 10)
RECALL_STEPS = np.linspace(0, 1, 101)


def match_greedily(
    found: NDArray[np.intp], truth: NDArray[np.intp], quality: Floats, scores: Floats
) -> NDArray[np.intp]:
    """The truth that each detection takes from the allowed pairs, or -1. The best score chooses first."""
    taken: set[int] = set()
    partner = np.full(len(scores), -1)
    order = np.lexsort((-quality, found, -scores[found]))
    for detection, target in zip(found[order].tolist(), truth[order].tolist(), strict=True):
        if partner[detection] < 0 and target not in taken:
            partner[detection] = target
            taken.add(target)
    return partner


def hits_by_iou(found: Detections, truth: Detections) -> NDArray[np.bool_]:
    """Whether each detection is right, at each IoU threshold: (detections, thresholds)."""
    pairs = overlaps(found.boxes, truth.boxes)
    same_class = found.class_ids[pairs.first] == truth.class_ids[pairs.second]
    allowed = [same_class & (pairs.iou >= threshold) for threshold in IOU_THRESHOLDS]
    partners = [
        match_greedily(pairs.first[keep], pairs.second[keep], pairs.iou[keep], found.scores) for keep in allowed
    ]
    return np.stack(partners, axis=1) >= 0


def hits_by_distance(found: Detections, truth: Detections, radius: float) -> NDArray[np.bool_]:
    """Whether each detection's centre takes a point within `radius` pixels: (detections, 1)."""
    points = [shapely.points(detections.boxes[:, :2]) for detections in (found, truth)]
    first, second = shapely.STRtree(points[1]).query(points[0], "dwithin", radius)
    first, second = (index[found.class_ids[first] == truth.class_ids[second]] for index in (first, second))
    distance = np.hypot(*(found.boxes[first, :2] - truth.boxes[second, :2]).T)
    return match_greedily(first, second, -distance, found.scores)[:, None] >= 0


@dataclass(frozen=True)
class Ranking:
    """Every detection of a set of images, best first."""

    scores: Floats
    class_ids: NDArray[np.int64]
    hits: NDArray[np.bool_]
    truth_ids: NDArray[np.int64]

    def of_class(self, class_id: int) -> "Ranking":
        own = self.class_ids == class_id
        return Ranking(
            self.scores[own], self.class_ids[own], self.hits[own], self.truth_ids[self.truth_ids == class_id]
        )

    def precision_curves(self, class_id: int) -> Floats:
        """Interpolated precision, shaped (thresholds, recall steps), of a class that has truths."""
        own = self.of_class(class_id)
        curves = []
        for right in own.hits.cumsum(0).T:
            precision = np.maximum.accumulate((right / np.arange(1, len(right) + 1))[::-1])[::-1]
            recall = right / len(own.truth_ids)
            curves.append(np.append(precision, 0)[np.searchsorted(recall, RECALL_STEPS)])
        return np.array(curves)

    def average_precision(self) -> dict[int, dict[str, float]]:
        """In percent, for each class that has truths."""
        means = {int(class_id): 100 * self.precision_curves(class_id).mean(1) for class_id in np.unique(self.truth_ids)}
        return {
            class_id: {"ap50": float(mean[0]), "ap75": float(mean[5]), "ap": float(mean.mean())}
            for class_id, mean in means.items()
        }

    def mean_average_precision(self) -> dict[str, float]:
        classes = self.average_precision().values()
        return {key: sum(row[key] for row in classes) / max(len(classes), 1) for key in ("ap50", "ap75", "ap")}

    def best_confidence(self) -> float | None:
        """The threshold with the best F-score, midway to the next score. None if nothing was found."""
        if not self.hits[:, 0].any():
            return None
        best = int(np.argmax(self.hits[:, 0].cumsum() / (np.arange(1, len(self.scores) + 1) + len(self.truth_ids))))
        return float(self.scores[best] + np.append(self.scores, 0)[best + 1]) / 2

    def at_confidence(self, conf: float) -> dict[str, float]:
        hits = self.hits[self.scores >= conf, 0]
        right, truths = int(hits.sum()), len(self.truth_ids)
        return {
            "precision": right / max(len(hits), 1),
            "recall": right / max(truths, 1),
            "f_score": 2 * right / max(len(hits) + truths, 1),
        }


Pair = tuple[Detections, Detections]  # what was found in an image, and its truth


def rank(pairs: Sequence[Pair], hits: Sequence[NDArray[np.bool_]] | None = None) -> Ranking:
    hits = hits or [hits_by_iou(found, truth) for found, truth in pairs]
    scores = np.concatenate([found.scores for found, _ in pairs])
    order = np.argsort(-scores, kind="stable")
    class_ids = np.concatenate([found.class_ids for found, _ in pairs])
    truth_ids = np.concatenate([truth.class_ids for _, truth in pairs])
    return Ranking(scores[order], class_ids[order], np.concatenate(hits)[order], truth_ids)

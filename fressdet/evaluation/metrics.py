"""COCO's average precision, by true polygon IoU, with no cap on the detections in an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.geometry.boxes import Floats
from fressdet.geometry.overlap import overlaps

# COCO's ten, and then a loose one: a box of a few pixels that is one pixel off is under 0.5.
IOU_THRESHOLDS = np.append(np.linspace(0.5, 0.95, 10), 0.3)
RECALL_STEPS = np.linspace(0, 1, 101)

_THRESHOLDS_OF = {"ap50": [0], "ap75": [5], "ap": list(range(10)), "ap30": [10]}

Pair = tuple[Detections, Detections]  # what was found in an image, and its truth
Partners = NDArray[np.intp]  # (detections, thresholds): the truth that each detection takes, or -1
Confidence = float | Floats  # the lowest score that counts, or one for each class


def are_sure(found: "Detections | Ranking", conf: Confidence) -> NDArray[np.bool_]:
    return np.asarray(found.scores >= (conf[found.class_ids] if isinstance(conf, np.ndarray) else conf))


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


def match_by_iou(found: Detections, truth: Detections) -> Partners:
    """Match within each class, at each IoU threshold."""
    pairs = overlaps(found.boxes, truth.boxes)
    same_class = found.class_ids[pairs.first] == truth.class_ids[pairs.second]
    allowed = [same_class & (pairs.iou >= threshold) for threshold in IOU_THRESHOLDS]
    partners = [
        match_greedily(pairs.first[keep], pairs.second[keep], pairs.iou[keep], found.scores) for keep in allowed
    ]
    return np.stack(partners, axis=1)


def match_by_distance(found: Detections, truth: Detections, radius: float) -> Partners:
    """Match centres within each class, at the one threshold of `radius` pixels."""
    points = [shapely.points(detections.boxes[:, :2]) for detections in (found, truth)]
    first, second = shapely.STRtree(points[1]).query(points[0], "dwithin", radius)
    first, second = (index[found.class_ids[first] == truth.class_ids[second]] for index in (first, second))
    distance = np.hypot(*(found.boxes[first, :2] - truth.boxes[second, :2]).T)
    return match_greedily(first, second, -distance, found.scores)[:, None]


@dataclass(frozen=True)
class Ranking:
    """Every detection of a set of images, best first. Arrays of two axes are (detections, thresholds)."""

    scores: Floats
    class_ids: NDArray[np.int64]
    hits: NDArray[np.bool_]
    false: NDArray[np.bool_]  # a detection of another size than the one that is scored is neither a hit nor false
    lengths: NDArray[np.float32]  # of the object that a detection hits, else its own
    truth_ids: NDArray[np.int64]
    truth_lengths: NDArray[np.float32]

    def of_classes(self, class_ids: Sequence[int]) -> "Ranking":
        own, true = np.isin(self.class_ids, class_ids), np.isin(self.truth_ids, class_ids)
        return Ranking(
            scores=self.scores[own],
            class_ids=self.class_ids[own],
            hits=self.hits[own],
            false=self.false[own],
            lengths=self.lengths[own],
            truth_ids=self.truth_ids[true],
            truth_lengths=self.truth_lengths[true],
        )

    def of_lengths(self, least: float, under: float) -> "Ranking":
        """As with COCO's area ranges, a hit has its object's size, and a false box has its own."""
        own, true = ((least <= lengths) & (lengths < under) for lengths in (self.lengths, self.truth_lengths))
        return replace(
            self,
            hits=self.hits & own,
            false=self.false & own,
            truth_ids=self.truth_ids[true],
            truth_lengths=self.truth_lengths[true],
        )

    def precision_curves(self, class_id: int) -> Floats:
        """Interpolated precision, shaped (thresholds, recall steps), of a class that has truths."""
        own, truths = self.class_ids == class_id, np.sum(self.truth_ids == class_id)
        curves = []
        for hits, false in zip(self.hits[own].T, self.false[own].T, strict=True):
            right = hits[hits | false].cumsum()
            precision = np.maximum.accumulate((right / np.arange(1, len(right) + 1))[::-1])[::-1]
            curves.append(np.append(precision, 0)[np.searchsorted(right / truths, RECALL_STEPS)])
        return np.array(curves)

    def mean_average_precision(self) -> dict[str, float]:
        """In percent, over the classes that have truths."""
        classes = [100 * self.precision_curves(class_id).mean(1) for class_id in np.unique(self.truth_ids)]
        means = np.mean(classes, 0) if classes else np.zeros(len(IOU_THRESHOLDS))
        return {key: float(means[thresholds].mean()) for key, thresholds in _THRESHOLDS_OF.items()}

    def best_confidence(self) -> float | None:
        """The threshold with the best F-score, midway to the next score. None if nothing was found."""
        if not self.hits[:, 0].any():
            return None
        best = int(np.argmax(self.hits[:, 0].cumsum() / (np.arange(1, len(self.scores) + 1) + len(self.truth_ids))))
        return float(self.scores[best] + np.append(self.scores, 0)[best + 1]) / 2

    def is_clearly_better(self, conf: Confidence, usual: Confidence) -> bool:
        """Whether one threshold's F-score beats another's by more than its standard error, which few objects widen."""
        own, other = (self.at_confidence(threshold)["f_score"] for threshold in (conf, usual))
        objects = len(self.truth_ids) + 2  # as if one more were found and one missed, so that a perfect score has one
        share = (own * len(self.truth_ids) + 1) / objects
        return bool(own - other > np.sqrt(share * (1 - share) / objects))

    def false_boxes(self, conf: Confidence) -> int:
        return int(self.false[are_sure(self, conf), 0].sum())

    def at_confidence(self, conf: Confidence) -> dict[str, float]:
        right, truths = int(self.hits[are_sure(self, conf), 0].sum()), len(self.truth_ids)
        boxes = right + self.false_boxes(conf)
        return {
            "precision": right / max(boxes, 1),
            "recall": right / max(truths, 1),
            "f_score": 2 * right / max(boxes + truths, 1),
        }


def rank(pairs: Sequence[Pair], partners: Sequence[Partners] | None = None) -> Ranking:
    partners = partners or [match_by_iou(found, truth) for found, truth in pairs]
    scores = np.concatenate([found.scores for found, _ in pairs])
    order = np.argsort(-scores, kind="stable")
    hits = np.concatenate([own >= 0 for own in partners])[order]
    lengths = [_lengths(*pair, own) for pair, own in zip(pairs, partners, strict=True)]
    return Ranking(
        scores=scores[order],
        class_ids=np.concatenate([found.class_ids for found, _ in pairs])[order],
        hits=hits,
        false=~hits,
        lengths=np.concatenate(lengths)[order],
        truth_ids=np.concatenate([truth.class_ids for _, truth in pairs]),
        truth_lengths=np.concatenate([truth.boxes[:, 2] for _, truth in pairs], dtype=np.float32),
    )


def _lengths(found: Detections, truth: Detections, partners: Partners) -> NDArray[np.float32]:
    of_partners = np.append(truth.boxes[:, 2], 0)[partners]
    return np.where(partners >= 0, of_partners, found.boxes[:, 2:3]).astype(np.float32)

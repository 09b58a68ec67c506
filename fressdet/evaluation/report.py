"""Every figure of one evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fressdet.data.dataset_file import Dataset
from fressdet.data.sample import Sample
from fressdet.errors import InputError
from fressdet.evaluation.metrics import IOU_THRESHOLDS, Pair, Ranking, hits_by_distance, match_greedily, rank
from fressdet.geometry.overlap import overlaps


@dataclass(frozen=True)
class Evaluation:
    classes: tuple[str, ...]
    pairs: Sequence[Pair]
    by_iou: Ranking
    by_distance: Ranking | None  # for point labels

    @property
    def deciding(self) -> Ranking:
        """The matching that precision, recall and the best confidence go by."""
        return self.by_distance or self.by_iou

    def summary(self, conf: float) -> dict[str, float]:
        return self.by_iou.mean_average_precision() | self.deciding.at_confidence(conf)

    def by_class(self, conf: float) -> dict[str, dict[str, float]]:
        rows = {}
        for class_id, precision in self.by_iou.average_precision().items():
            own = self.deciding.of_class(class_id)
            rows[self.classes[class_id]] = {"objects": len(own.truth_ids), **precision, **own.at_confidence(conf)}
        return rows

    def confusion(self, conf: float) -> NDArray[np.int64]:
        """True classes down and found ones across, at IoU 0.5. The last row and column are background."""
        matrix = np.zeros((len(self.classes) + 1,) * 2, np.int64)
        for everything, truth in self.pairs:
            found = everything[everything.scores >= conf]
            pairs = overlaps(found.boxes, truth.boxes)
            close = pairs.iou >= IOU_THRESHOLDS[0]
            partner = match_greedily(pairs.first[close], pairs.second[close], pairs.iou[close], found.scores)
            missed = np.delete(truth.class_ids, partner[partner >= 0])
            for row, col in zip(np.append(truth.class_ids, -1)[partner], found.class_ids, strict=True):
                matrix[row, col] += 1
            matrix[:, -1] += np.bincount(missed, minlength=len(matrix))
        return matrix

    def as_json(self, conf: float) -> dict[str, Any]:
        return {
            "images": len(self.pairs),
            "objects": len(self.by_iou.truth_ids),
            "confidence": conf,
            "matching": "distance" if self.by_distance else "iou",
            **self.summary(conf),
            "best_confidence": self.deciding.best_confidence(),
            "classes": self.by_class(conf),
            "confusion": {"labels": [*self.classes, "background"], "matrix": self.confusion(conf).tolist()},
        }


def evaluate(
    dataset: Dataset, samples: Sequence[Sample], pairs: Sequence[Pair], classes: tuple[str, ...]
) -> Evaluation:
    by_distance = None
    if dataset.point_radius:
        radii = [_radius_in_pixels(sample, *dataset.point_radius) for sample in samples]
        by_distance = rank(pairs, [hits_by_distance(*pair, radius) for pair, radius in zip(pairs, radii, strict=True)])
    return Evaluation(classes, pairs, rank(pairs), by_distance)


def _radius_in_pixels(sample: Sample, radius: float, unit: str) -> float:
    if unit == "px":
        return radius
    with sample.open() as image:
        resolution = image.source.resolution()
    if resolution is None:
        raise InputError(f"{sample.files[0]}: has no georeference to measure metres by; give point_radius in px")
    return radius / resolution

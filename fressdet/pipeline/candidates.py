"""From one tile's prediction to its boxes."""

import numpy as np

from fressdet.detections import Detections
from fressdet.geometry.boxes import canonical
from fressdet.model.decode import Prediction, anchor_grid, decode_boxes
from fressdet.model.spec import ModelSpec
from fressdet.native import survivors


def decode_tile(prediction: Prediction, shape: tuple[int, ...], spec: ModelSpec, conf: float, iou: float) -> Detections:
    """Return the boxes of a batch of one, whose input had `shape` (rows, cols), best first."""
    scores, sides, angles = (output[0] for output in prediction)
    # One flat pass is far quicker than a maximum over a short last axis.
    passing = np.flatnonzero(scores >= np.float32(conf)) // scores.shape[1]
    passing = passing[np.diff(passing, prepend=-1) > 0]
    scores, sides, angles = (output[passing].astype(np.float64) for output in (scores, sides, angles))
    boxes = canonical(decode_boxes(sides, angles, anchor_grid(*shape)[passing], spec.architecture.decoding))
    best, class_ids = scores.max(1), scores.argmax(1)
    order = np.argsort(-best, kind="stable")
    order = order[np.isfinite(boxes[order]).all(1)]
    kept = order[survivors(boxes[order], class_ids[order], iou)]
    return Detections(boxes[kept], best[kept], class_ids[kept], spec.classes)

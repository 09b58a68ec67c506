"""Checks a backend against the checkpoint: every anchor's outputs, and then the detections."""

import math
from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import ModelError
from fressdet.geometry.boxes import canonical
from fressdet.geometry.overlap import iou_matrix, paired_iou
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.decode import Prediction, anchor_grid, decode_boxes
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.candidates import decode_tile
from fressdet.pipeline.options import Options
from fressdet.pipeline.runner import Runner
from fressdet.pipeline.scan import Scan
from fressdet.raster.reader import ImageLike, open_source
from fressdet.raster.window import Window
from fressdet.synthetic.sample import sample_for
from fressdet_export.reference import Reference

Pixels = NDArray[np.float32]

_FEWEST_CANDIDATES = 20
_ROUTING_MARGIN = 3e-6  # a score nearer zero than this may fall either way in float32
_NUDGES = 8
_IMAGE_TILE = 256


class Tolerance(NamedTuple):
    outputs: float  # scores, and sides and angle logits relative to 1 + their size
    iou: float
    share: float  # of anchors and of boxes that must be within the two above


# A trained warp can be steep enough to turn float32's rounding into 1e-3, in PyTorch as much as here.
FLOAT32 = Tolerance(outputs=1e-2, iou=0.99, share=1.0)
# Rounding flips some routing decisions, and each flip moves the outputs near it.
FLOAT16 = Tolerance(outputs=5e-2, iou=0.85, share=0.9)


class Case(NamedTuple):
    name: str
    pixels: Pixels
    expected: Prediction


class Parity(NamedTuple):
    tiles: tuple[str, ...]
    boxes: int
    largest_error: float
    least_iou: float

    def __str__(self) -> str:
        return (
            f"{self.boxes} boxes on the {', '.join(self.tiles)} tiles agree to IoU {self.least_iou:.4f}, "
            f"and every anchor's outputs to {self.largest_error:.1e}"
        )


def parity_cases(checkpoint: Checkpoint, images: Sequence[ImageLike] = ()) -> list[Case]:
    """Without a real tile in the checkpoint or in `images`, a synthetic one stands in."""
    spec = checkpoint.spec
    tiles = {"real": checkpoint.probe} if checkpoint.probe is not None else {}
    tiles |= {f"given {number}": _centre_of(image, spec) for number, image in enumerate(images, 1)}
    tiles = tiles or {"synthetic": sample_for(spec, 128, 128).astype(np.float32)}
    high = spec.value_range[1]
    ceiling = next((top for top in (1, 255, 4095, 65535) if high <= top), high)
    tiles["blank"] = np.zeros((len(spec.bands), 64, 128), np.float32)
    tiles["saturated"] = np.full((len(spec.bands), 64, 64), ceiling, np.float32)

    reference, cases = Reference(checkpoint), []
    nudge = np.array([0.002 * band.deviation for band in spec.bands], np.float32)[:, None, None]
    for name, tile in tiles.items():
        for attempt in range(_NUDGES):
            pixels = (tile + attempt * nudge)[None]
            expected = reference.run(pixels)
            if reference.closest_call > _ROUTING_MARGIN:
                break
        cases.append(Case(name, pixels, expected))
    return cases


def _centre_of(image: ImageLike, spec: ModelSpec) -> Pixels:
    with closing(open_source(image)) as source:
        view = Scan(spec, source, Options()).image
        return view.read(
            Window((view.rows - _IMAGE_TILE) // 2, (view.cols - _IMAGE_TILE) // 2, _IMAGE_TILE, _IMAGE_TILE), spec.fill
        ).pixels


def check_parity(runner: Runner, cases: Sequence[Case], tolerance: Tolerance, name: str) -> Parity:
    def fail(cause: str) -> ModelError:
        return ModelError(
            f"{name}: its export differs from the checkpoint ({cause}), so nothing was written; please report this, "
            "with the checkpoint"
        )

    errors, overlaps = [], []
    for case in cases:
        actual = runner.run(case.pixels)
        for field, wanted, got in zip(Prediction._fields, case.expected, actual, strict=True):
            if got.shape != wanted.shape or not np.isfinite(got).all():
                raise fail(f"{field} on the {case.name} tile are not {wanted.shape} finite numbers")
            error = (np.abs(got - wanted) / (1 + np.abs(wanted))).max(-1)
            if (needed := np.quantile(error, tolerance.share)) > tolerance.outputs:
                raise fail(
                    f"{field} on the {case.name} tile are off by {needed:.2g}, and {tolerance.outputs:g} is allowed"
                )
            errors.append(error.max())
        overlaps.append(_detection_overlaps(runner, case, tolerance))
    ious = np.concatenate(overlaps) if overlaps else np.empty(0)
    if not len(ious):
        raise fail("no box could be compared")
    if (needed := np.quantile(ious, 1 - tolerance.share)) < tolerance.iou:
        raise fail(f"boxes agree only to IoU {needed:.3f}, and {tolerance.iou:g} is needed")
    return Parity(tuple(case.name for case in cases), len(ious), float(max(errors)), float(ious.min()))


def _detection_overlaps(runner: Runner, case: Case, tolerance: Tolerance) -> NDArray[np.float64]:
    """For each final box of either side, its IoU with its twin."""
    spec, expected, shape = runner.spec, case.expected, case.pixels.shape[2:]
    # Both sides rank by the checkpoint's scores, just compared: on a blank tile, rounding would set the order.
    scores = expected.scores * _is_well_defined(expected, shape, spec, tolerance)[None, :, None]
    conf = max(min(spec.confidence, np.sort(scores.max(-1)[0])[-_FEWEST_CANDIDATES]), math.ulp(1.0))
    actual = runner.run(case.pixels, conf - 2 * tolerance.outputs)  # as detection runs it, skipping anchors
    first, second = (
        decode_tile(side._replace(scores=scores), shape, spec, conf, spec.iou) for side in (expected, actual)
    )
    matrix = iou_matrix(first.boxes, second.boxes)
    return np.asarray(matrix.max(int(len(first) >= len(second)), initial=0))


def _is_well_defined(
    expected: Prediction, shape: tuple[int, ...], spec: ModelSpec, tolerance: Tolerance
) -> NDArray[np.bool_]:
    """False where the angle is about to wrap, or its slots cancel, so that the checkpoint's own box is arbitrary."""
    sides, angles, anchors = expected.sides[0], expected.angles[0].astype(np.float64), anchor_grid(*shape)
    exact, *nudged = (
        canonical(decode_boxes(sides, angles + step, anchors, spec.architecture.decoding))
        for step in (0, *(sign * tolerance.outputs / 4 * slot for slot in np.eye(4) for sign in (-1, 1)))
    )
    return np.logical_and.reduce([paired_iou(exact, boxes) >= tolerance.iou for boxes in nudged])

"""Rotated task-aligned assignment: which anchors answer for which object."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from fressdet.model.architecture import STRIDES
from fressdet.training.crops import Batch

_ANCHORS_AN_OBJECT = 10
_SCORE_POWER = 0.5
_OVERLAP_POWER = 6.0
_TINY = 1e-7


class Assignment(NamedTuple):
    image: Tensor  # with `anchor`, the indices of the positive anchors
    anchor: Tensor
    boxes: Tensor  # (positives, 5)
    class_ids: Tensor  # (positives,)
    quality: Tensor  # (positives,): the class target, and the weight of the box losses
    counted: Tensor  # (batch, anchors): False inside an ignored object


def prob_iou(first: Tensor, second: Tensor) -> Tensor:
    """One minus the Hellinger distance between the Gaussians with the boxes' moments."""

    def covariance(boxes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        along, across = boxes[..., 2].square() / 12, boxes[..., 3].square() / 12
        cos, sin = boxes[..., 4].cos(), boxes[..., 4].sin()
        return (
            along * cos**2 + across * sin**2,
            along * sin**2 + across * cos**2,
            (along - across) * cos * sin,
            along * across,
        )

    xx1, yy1, xy1, determinant1 = covariance(first)
    xx2, yy2, xy2, determinant2 = covariance(second)
    xx, yy, xy = (xx1 + xx2) / 2, (yy1 + yy2) / 2, (xy1 + xy2) / 2
    determinant = (xx * yy - xy**2).clamp(min=_TINY)
    dx, dy = (first[..., :2] - second[..., :2]).unbind(-1)
    apart = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (8 * determinant)
    unlike = determinant.log() / 2 - (determinant1 * determinant2 + _TINY).log() / 4
    bhattacharyya = (apart + unlike).clamp(_TINY, 100)
    return 1 - (_TINY - torch.expm1(-bhattacharyya)).sqrt()


def in_box_frame(points: Tensor, boxes: Tensor) -> Tensor:
    """Each point's distance from a box's centre, along and across its angle."""
    dx, dy = (points - boxes[..., :2]).unbind(-1)
    cos, sin = boxes[..., 4].cos(), boxes[..., 4].sin()
    return torch.stack([dx * cos + dy * sin, dy * cos - dx * sin], -1)


@torch.no_grad()
def assign(scores: Tensor, boxes: Tensor, anchors: Tensor, batch: Batch) -> Assignment:
    """`scores` (batch, anchors, classes) and `boxes` (batch, anchors, 5) are the network's."""
    truth = batch.boxes[:, :, None]
    local = in_box_frame(anchors[:, :2], truth)
    inside = (local.abs() < truth[..., 2:4] / 2).all(-1)
    counted = ~(inside & batch.is_ignored[..., None]).any(1) & batch.is_labelled
    # A thin object can fall between the anchors, and must not be taught as background.
    nearest = local.square().sum(-1).masked_fill(anchors[:, 2] > STRIDES[0], torch.inf).argmin(-1, keepdim=True)
    eligible = inside.scatter(-1, nearest, ~inside.any(-1, keepdim=True) | inside.gather(-1, nearest))
    eligible &= batch.is_target[..., None]

    image, item, anchor = eligible.nonzero(as_tuple=True)
    overlap, alignment = torch.zeros(2, *eligible.shape, device=scores.device)
    overlap[eligible] = prob_iou(boxes[image, anchor], batch.boxes[image, item]).clamp(min=1e-3)
    score = scores[image, anchor, batch.class_ids[image, item]].clamp(min=_TINY)
    alignment[eligible] = score**_SCORE_POWER * overlap[eligible] ** _OVERLAP_POWER

    best = alignment.topk(min(_ANCHORS_AN_OBJECT, alignment.shape[-1])).indices
    chosen = torch.zeros_like(eligible).scatter(-1, best, True) & eligible
    # An anchor that two objects chose goes to the one that it fits better.
    chosen &= functional.one_hot((overlap * chosen).argmax(1), chosen.shape[1]).mT.bool()
    alignment, overlap = alignment * chosen, overlap * chosen
    quality = alignment / alignment.amax(-1, keepdim=True).clamp(min=1e-30) * overlap.amax(-1, keepdim=True)

    image, item, anchor = chosen.nonzero(as_tuple=True)
    counted[image, anchor] = True
    return Assignment(image, anchor, batch.boxes[image, item], batch.class_ids[image, item], quality[chosen], counted)

"""Rotated task-aligned assignment: which anchors answer for which object.

The work is done on a list of pairs, each an object and an anchor inside it. So its cost follows the area that the
objects cover, and not their number times that of the anchors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fressdet.training.batch import Batch

_ANCHORS_AN_OBJECT = 10
_SCORE_POWER = 0.5
_OVERLAP_POWER = 6.0
_TINY = 1e-7
_LEAST_SIDE = 6.0  # pixels; a box of this size holds an anchor at stride 4, however it is placed and turned
_SMALL_AREA = 20.0**2  # up to which an object always teaches the finest level
_THIN_STRIDE = 4  # its head is narrow, and is kept for objects of up to this area:
_THIN_AREA = 32.0**2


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


class _Level(NamedTuple):
    stride: float
    first: int  # the index of its first anchor
    cells: Tensor  # how many columns and rows it has


def _levels(anchors: Tensor) -> list[_Level]:
    strides, counts = anchors[:, 2].unique_consecutive(return_counts=True)
    ends = counts.cumsum(0)
    cells = (anchors[ends - 1, :2] / strides[:, None]).ceil().long()
    return list(map(_Level, strides.tolist(), (ends - counts).tolist(), cells))


def _in_bounds(boxes: Tensor, level: _Level) -> tuple[Tensor, Tensor]:
    """Pair each box with the level's anchors in the upright rectangle around it."""
    cos, sin = boxes[:, 4:].cos().abs(), boxes[:, 4:].sin().abs()
    reach = (boxes[:, 2:4] * cos + boxes[:, 2:4].flip(1) * sin) / 2
    start = ((boxes[:, :2] - reach) / level.stride - 0.5).ceil().clamp(min=0).long()
    stop = ((boxes[:, :2] + reach) / level.stride + 0.5).floor().long().minimum(level.cells)
    cols, rows = (stop - start).clamp(min=0).unbind(1)
    counts = cols * rows
    item = torch.repeat_interleave(counts)
    place = torch.arange(len(item), device=item.device) - (counts.cumsum(0) - counts)[item]
    x, y = start[item, 0] + place % cols[item], start[item, 1] + place // cols[item]
    return item, level.first + y * level.cells[0] + x


def _inside(boxes: Tensor, anchors: Tensor, level: _Level) -> tuple[Tensor, Tensor]:
    """Pair each box with the level's anchors inside it."""
    if level.first == 0:  # the finest
        boxes = torch.column_stack([boxes[:, :2], boxes[:, 2:4].clamp(min=_LEAST_SIDE), boxes[:, 4]])
    item, anchor = _in_bounds(boxes, level)
    is_inside = (in_box_frame(anchors[anchor, :2], boxes[item]).abs() < boxes[item, 2:4] / 2).all(1)
    return item[is_inside], anchor[is_inside]


def _nearest(boxes: Tensor, level: _Level) -> Tensor:
    x, y = (boxes[:, :2] // level.stride).long().clamp(min=0).minimum(level.cells - 1).unbind(1)
    return level.first + y * level.cells[0] + x


def _ranks(values: Tensor, groups: Tensor) -> Tensor:
    """Number the values of each group from 0, greatest first."""
    order = values.argsort(descending=True, stable=True)
    ordered_groups, by_group = groups[order].sort(stable=True)
    ranks = torch.arange(len(groups), device=groups.device) - torch.searchsorted(ordered_groups, ordered_groups)
    return torch.empty_like(ranks).scatter_(0, order[by_group], ranks)


def _quality(alignment: Tensor, overlap: Tensor, item: Tensor, objects: int) -> Tensor:
    """Scale the alignments so that each object's greatest equals its greatest overlap."""

    def greatest(values: Tensor) -> Tensor:
        return values.new_zeros(objects).scatter_reduce_(0, item, values, "amax")[item]

    return alignment / greatest(alignment).clamp(min=1e-30) * greatest(overlap)


def outside_targets(anchors: Tensor, batch: Batch) -> Tensor:
    """(batch, anchors): False inside an object that is taught."""
    is_outside = batch.is_target.new_ones(len(batch.boxes), len(anchors))
    targets, image_of = batch.boxes[batch.is_target], batch.is_target.nonzero()[:, 0]
    for level in _levels(anchors):
        item, anchor = _inside(targets, anchors, level)
        is_outside[image_of[item], anchor] = False
    return is_outside


@torch.no_grad()
def assign(scores: Tensor, boxes: Tensor, anchors: Tensor, batch: Batch) -> Assignment:
    """`scores` (batch, anchors, classes) and `boxes` (batch, anchors, 5) are the network's."""
    levels, is_real = _levels(anchors), batch.is_target | batch.is_ignored
    image_of = is_real.nonzero()[:, 0]
    truth, class_ids, is_target = batch.boxes[is_real], batch.class_ids[is_real], batch.is_target[is_real]
    area = truth[:, 2] * truth[:, 3]
    item, anchor = map(torch.cat, zip(*(_inside(truth, anchors, level) for level in levels), strict=True))

    counted = batch.is_labelled.expand(scores.shape[:2]).clone()
    is_ignored = ~is_target[item]
    counted[image_of[item[is_ignored]], anchor[is_ignored]] = False

    is_eligible = is_target[item] & ((anchors[anchor, 2] > _THIN_STRIDE) | (area[item] <= _THIN_AREA))
    item, anchor = item[is_eligible], anchor[is_eligible]
    # A thin object can fall between the anchors, and must not be taught as background.
    (missed,) = (is_target & (item.bincount(minlength=len(truth)) == 0)).nonzero(as_tuple=True)
    item, anchor = torch.cat([item, missed]), torch.cat([anchor, _nearest(truth[missed], levels[0])])

    image = image_of[item]
    overlap = prob_iou(boxes[image, anchor], truth[item]).clamp(min=1e-3)
    alignment = scores[image, anchor, class_ids[item]].clamp(min=_TINY) ** _SCORE_POWER * overlap**_OVERLAP_POWER
    (chosen,) = (_ranks(alignment, item) < _ANCHORS_AN_OBJECT).nonzero(as_tuple=True)
    # An anchor that two objects chose goes to the one that it fits better.
    chosen = chosen[_ranks(overlap[chosen], (image * len(anchors) + anchor)[chosen]) == 0]
    image, item, anchor, overlap, alignment = (values[chosen] for values in (image, item, anchor, overlap, alignment))

    quality = _quality(alignment, overlap, item, len(truth))
    # The finest level competes for a small object only with itself. A new one could never catch up with a trained one.
    is_sheltered = (anchors[anchor, 2] == levels[0].stride) & (area[item] <= _SMALL_AREA)
    quality[is_sheltered] = _quality(alignment[is_sheltered], overlap[is_sheltered], item[is_sheltered], len(truth))

    counted[image, anchor] = True
    return Assignment(image, anchor, truth[item], class_ids[item], quality, counted)

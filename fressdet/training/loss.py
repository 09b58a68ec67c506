"""The three losses: ProbIoU on boxes, binary cross-entropy on classes, distribution focal loss on sides."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from fressdet.data.recipe import Recipe
from fressdet.model.architecture import SIDE_BINS, Architecture
from fressdet.model.decode import QUARTER_TURN, SIDE_SLOTS, anchor_grid, angle_range, decode_boxes, square_angle
from fressdet.network.head import Logits
from fressdet.training.assign import Assignment, assign, in_box_frame, outside_targets, prob_iou
from fressdet.training.batch import Batch

LOSSES = ("box_loss", "class_loss", "sides_loss")  # as the recipe names their gains

_TURNED_SQUARE_LOSS = 0.3  # the IoU that a square loses when it is turned by 45 degrees
_FEW_OBJECTS = 3
_KEEPING = (4.0, 8.0, 8.0)  # for each loss; a teacher's answers have less noise than labels, and so can count for more
_GROUND_KEEPING = 0.15
_LEAST_KEPT_SCORE = 0.05
_ANCHORS_OF_AN_OBJECT = 5.0  # in the sum of their scores
_LONGEST_SQUARE = 2.0  # times its width; a box's own angle is taught less and less up to this length


class Loss(NamedTuple):
    terms: Tensor  # weighted, in the order of `LOSSES`
    score_errors: Tensor  # (batch, anchors): how far the worst of an anchor's scores is from its target


def side_targets(boxes: Tensor, anchors: Tensor, decoding: str) -> Tensor:
    """Give each slot's distance, in strides, at which `decoding` gives these boxes."""
    if decoding == "continuous":
        first, second, cos, sin = boxes[:, 2], boxes[:, 3], boxes[:, 4].cos(), boxes[:, 4].sin()
        half = torch.stack([torch.hypot(first * cos, second * sin), torch.hypot(first * sin, second * cos)], 1) / 2
        local = anchors[:, :2] - boxes[:, :2]
    else:
        half, local = _in_decoded_frame(boxes, anchors, decoding)
    targets = boxes.new_empty(len(boxes), 4)
    targets[:, SIDE_SLOTS[decoding]] = torch.cat([half + local, half - local], 1) / anchors[:, 2:]
    return targets


def _in_decoded_frame(boxes: Tensor, anchors: Tensor, decoding: str) -> tuple[Tensor, Tensor]:
    """Give the half sizes and the anchor's place in a box's frame, once its angle is in the decoding's range."""
    start, length = angle_range(decoding)
    angle = (boxes[:, 4] - start) % length + start
    swapped = ((boxes[:, 4] - angle) / QUARTER_TURN).round() % 2 == 1
    half = torch.where(swapped[:, None], boxes[:, 2:4].flip(1), boxes[:, 2:4]) / 2
    return half, in_box_frame(anchors[:, :2], torch.column_stack([boxes[:, :4], angle]))


def square_angle_loss(angles: Tensor, boxes: Tensor) -> Tensor:
    """Teach `continuous` the angle of squares and near-squares, which ProbIoU cannot see."""
    aspect = boxes[:, 2:4].amax(1) / boxes[:, 2:4].amin(1)
    squareness = ((_LONGEST_SQUARE - aspect) / (_LONGEST_SQUARE - 1)).clamp(min=0)
    return _TURNED_SQUARE_LOSS * squareness * (2 * (square_angle(angles) - boxes[:, 4])).sin().square()


def distribution_focal_loss(bins: Tensor, targets: Tensor) -> Tensor:
    """Cross-entropy against the two bins around each distance, averaged over the sides."""
    clamped = targets.clamp(0, SIDE_BINS - 1.01)[..., None]
    shares = (1 - (clamped - torch.arange(SIDE_BINS, device=bins.device)).abs()).clamp(min=0)
    return -(shares * bins.log_softmax(-1)).sum(-1).mean(-1)


def _crop_weights(batch: Batch, recipe: Recipe) -> Tensor:
    """With `balance`, a car park counts by the square root of its cars. So does its ground, to keep scores true."""
    objects = batch.is_target.sum(1).float()
    return (_FEW_OBJECTS / objects.clamp(min=_FEW_OBJECTS)).sqrt() if recipe.balance else torch.ones_like(objects)


def detection_loss(logits: Logits, batch: Batch, architecture: Architecture, recipe: Recipe) -> Loss:
    decoding = architecture.decoding
    anchors = logits.classes.new_tensor(anchor_grid(*batch.pixels.shape[2:], architecture.strides))
    with torch.no_grad():
        boxes = decode_boxes(logits.sides(), logits.angles, anchors, decoding, torch)
        chosen = assign(logits.classes.sigmoid(), boxes, anchors, batch)
    positives = chosen.image, chosen.anchor
    # Only the positives' boxes have a gradient, so only they are decoded with one.
    own, own_anchors = Logits(*(part[positives] for part in logits)), anchors[chosen.anchor]

    targets = torch.zeros_like(logits.classes)
    targets[(*positives, chosen.class_ids)] = chosen.quality
    crop_weights = _crop_weights(batch, recipe)
    weights = chosen.quality * crop_weights[chosen.image]
    counted = chosen.counted[..., None].expand_as(targets).to(targets.dtype)
    if len(batch.kept):
        counted = counted.index_fill(2, batch.kept, 0)
    class_loss = functional.binary_cross_entropy_with_logits(
        logits.classes, targets, counted * crop_weights[:, None, None], reduction="sum"
    )
    box_errors = 1 - prob_iou(decode_boxes(own.sides(), own.angles, own_anchors, decoding, torch), chosen.boxes)
    if decoding == "continuous":
        box_errors = box_errors + square_angle_loss(own.angles, chosen.boxes)
    box_loss = box_errors @ weights
    side_loss = distribution_focal_loss(own.bins, side_targets(chosen.boxes, own_anchors, decoding)) @ weights

    gains = targets.new_tensor([getattr(recipe, name) for name in LOSSES])
    terms = gains * torch.stack([box_loss, class_loss, side_loss]) / weights.sum().clamp(min=1)
    if len(batch.kept):
        terms = terms + gains * gains.new_tensor(_KEEPING) * _keeping_losses(logits, batch, chosen, anchors, decoding)
        targets, counted = targets.index_copy(2, batch.kept, batch.kept_scores), counted.index_fill(2, batch.kept, 1)
    return Loss(terms, ((logits.classes.detach().sigmoid() - targets).abs() * counted).amax(-1))


def _keeping_losses(logits: Logits, batch: Batch, chosen: Assignment, anchors: Tensor, decoding: str) -> Tensor:
    """How far the network is from its teacher: in the kept classes' scores, and in the boxes that go with them."""
    scores = batch.kept_scores
    cross_entropy = functional.binary_cross_entropy_with_logits(
        logits.classes[..., batch.kept], scores, reduction="sum"
    )
    class_loss = cross_entropy - functional.binary_cross_entropy(scores, scores, reduction="sum")

    positives = chosen.image, chosen.anchor
    sureness = scores.amax(-1).index_put(positives, scores.new_zeros(()))  # a label's box goes before the teacher's
    image, anchor = (sureness > _LEAST_KEPT_SCORE).nonzero(as_tuple=True)
    own = Logits(*(part[image, anchor] for part in logits))
    taught = Logits(*(part[image, anchor] for part in (scores, batch.kept_bins, batch.kept_angles)))
    boxes = (decode_boxes(side.sides(), side.angles, anchors[anchor], decoding, torch) for side in (own, taught))
    side_errors = functional.kl_div(logits.bins.log_softmax(-1), batch.kept_bins.softmax(-1), reduction="none").sum(-1)
    errors = (side_errors + functional.smooth_l1_loss(logits.angles, batch.kept_angles, reduction="none")).mean(-1)
    weights = sureness[image, anchor]
    total = weights.sum().clamp(min=_ANCHORS_OF_AN_OBJECT)
    # All classes share the boxes' layers. Their answers on bare ground hold them for a class that no image shows.
    ground = anchors[:, 2].square() * outside_targets(anchors, batch)  # by area, so that each level counts alike
    ground_error = (errors * ground).sum() / ground.sum().clamp(min=1)
    side_loss = errors[image, anchor] @ weights / total + _GROUND_KEEPING * ground_error
    return torch.stack([(1 - prob_iou(*boxes)) @ weights / total, class_loss / total, side_loss])

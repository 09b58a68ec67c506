"""The three losses: ProbIoU on boxes, binary cross-entropy on classes, distribution focal loss on sides."""

import torch
from torch import Tensor
from torch.nn import functional

from fressdet.data.recipe import Recipe
from fressdet.model.architecture import SIDE_BINS
from fressdet.model.decode import QUARTER_TURN, SIDE_SLOTS, anchor_grid, angle_range, decode_boxes
from fressdet.network.head import Logits
from fressdet.training.assign import assign, in_box_frame, prob_iou
from fressdet.training.crops import Batch

LOSSES = ("box_loss", "class_loss", "sides_loss")  # as the recipe names their gains


def side_targets(boxes: Tensor, anchors: Tensor, decoding: str) -> Tensor:
    """Each slot's distance in strides, in the box's frame once its angle is in the decoding's range."""
    start, length = angle_range(decoding)
    angle = (boxes[:, 4] - start) % length + start
    swapped = ((boxes[:, 4] - angle) / QUARTER_TURN).round() % 2 == 1
    half = torch.where(swapped[:, None], boxes[:, 2:4].flip(1), boxes[:, 2:4]) / 2
    local = in_box_frame(anchors[:, :2], torch.column_stack([boxes[:, :4], angle]))
    targets = boxes.new_empty(len(boxes), 4)
    targets[:, SIDE_SLOTS[decoding]] = torch.cat([half + local, half - local], 1) / anchors[:, 2:]
    return targets


def distribution_focal_loss(bins: Tensor, targets: Tensor) -> Tensor:
    """Cross-entropy against the two bins around each distance, averaged over the sides."""
    clamped = targets.clamp(0, SIDE_BINS - 1.01)[..., None]
    shares = (1 - (clamped - torch.arange(SIDE_BINS, device=bins.device)).abs()).clamp(min=0)
    return -(shares * bins.log_softmax(-1)).sum(-1).mean(-1)


def detection_loss(logits: Logits, batch: Batch, decoding: str, recipe: Recipe) -> Tensor:
    """The three weighted terms, in the order of `LOSSES`."""
    anchors = logits.classes.new_tensor(anchor_grid(*batch.pixels.shape[2:]).tolist())
    boxes = decode_boxes(logits.sides(), logits.angles, anchors, decoding, torch)
    chosen = assign(logits.classes.sigmoid(), boxes, anchors, batch)
    positives = chosen.image, chosen.anchor

    targets = torch.zeros_like(logits.classes)
    targets[(*positives, chosen.class_ids)] = chosen.quality
    class_loss = functional.binary_cross_entropy_with_logits(
        logits.classes, targets, chosen.counted[..., None].float(), reduction="sum"
    )
    box_loss = (1 - prob_iou(boxes[positives], chosen.boxes)) @ chosen.quality
    sides = side_targets(chosen.boxes, anchors[chosen.anchor], decoding)
    side_loss = distribution_focal_loss(logits.bins[positives], sides) @ chosen.quality

    gains = targets.new_tensor([getattr(recipe, name) for name in LOSSES])
    return gains * torch.stack([box_loss, class_loss, side_loss]) / chosen.quality.sum().clamp(min=1)

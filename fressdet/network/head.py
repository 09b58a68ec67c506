"""The oriented head: class logits are invariant to a quarter turn, side and angle logits move one slot."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from fressdet.model import architecture as sizes
from fressdet.network.layers import (
    GroupDepthwise,
    GroupLayer,
    GroupPointwise,
    group_pointwise,
    in_sequence,
    uniform_weight,
)


class Logits(NamedTuple):
    classes: Tensor  # (batch, anchors, classes)
    bins: Tensor  # (batch, anchors, slot, bin)
    angles: Tensor  # (batch, anchors, slot)

    def sides(self) -> Tensor:
        """Return each slot's distance in strides: the expectation over its bins."""
        return (self.bins.softmax(-1) * torch.arange(sizes.SIDE_BINS, device=self.bins.device)).sum(-1)


class HeadBlock(nn.Module):
    """The two layers of one block, which its `Branch` runs."""

    def __init__(self, width: int, out: int, slots: int) -> None:
        super().__init__()
        self.mix = GroupPointwise(width, out, slots)
        self.filter = GroupDepthwise(out, 3, functional.silu)


class Branch(nn.ModuleList):
    """From (batch, rows, cols, slot, width) to `hidden` channels, through two blocks.

    A block is a pointwise layer, a 3x3 depthwise filter, batch norm and SiLU (the paper's Eqs. 6 and 5).
    """

    def __init__(self, width: int, hidden: int, slots: int) -> None:
        super().__init__([HeadBlock(width, hidden, slots), HeadBlock(hidden, hidden, slots)])

    def forward(self, feature: Tensor) -> Tensor:
        return in_sequence(feature, *(layer for layer in self.modules() if isinstance(layer, GroupLayer)))


class CyclicReadout(nn.Module):
    """A pointwise layer from a branch's channels to each side's bins, as (batch, rows, cols, slot, bins).

    Side s reads slot s + o with weight o. The sides share one bias, so that a quarter turn only permutes them.
    """

    def __init__(self, width: int, slots: int, bins: int = sizes.SIDE_BINS) -> None:
        super().__init__()
        self.weight = uniform_weight((slots, bins, width), slots * width)
        self.bias = nn.Parameter(torch.ones(bins))

    def forward(self, feature: Tensor) -> Tensor:
        return group_pointwise(feature, self.weight.permute(1, 2, 0)) + self.bias


class OrientedHead(nn.Module):
    """From one level's feature (batch, rows, cols, slot, width) to its anchors' logits (the paper's Eqs. 16 and 17).

        classes = linear(mean over the slots of branch(x))       (batch, anchors, classes)
        bins    = cyclic readout(branch(x))                      (batch, anchors, slot, 16)
        angles  = linear(branch(x)), at each slot                (batch, anchors, slot)

    Each line has a branch of its own, and there is an anchor for each pixel of the map.
    """

    def __init__(self, level: int, width: int, widths: sizes.Widths, classes: int, slots: int) -> None:
        super().__init__()
        self.class_blocks = Branch(width, widths.class_branch[level], slots)
        self.box_blocks = Branch(width, widths.box_branch[level], slots)
        self.angle_blocks = Branch(width, widths.angle_branch[level], slots)
        self.class_readout = nn.Linear(widths.class_branch[level], classes)
        self.box_readout: nn.Module = CyclicReadout(widths.box_branch[level], slots)
        self.angle_readout = nn.Linear(widths.angle_branch[level], 1)
        # The prior: five objects in a 640 px image.
        nn.init.constant_(self.class_readout.bias, math.log(5 / classes / (640 / sizes.STRIDES[level]) ** 2))

    def forward(self, feature: Tensor) -> Logits:
        precision = self.class_readout.weight.dtype
        pooled = self.class_blocks(feature).mean(3).to(precision)
        bins = self.box_readout(self.box_blocks(feature))
        oriented = self.angle_blocks(feature).to(precision)
        with torch.autocast(feature.device.type, enabled=False):
            classes, angles = self.class_readout(pooled), self.angle_readout(oriented).flatten(3)
        return Logits(classes.flatten(1, 2), bins.flatten(1, 2), angles.flatten(1, 2))

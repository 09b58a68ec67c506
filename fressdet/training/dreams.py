"""Synthetic pictures in which a model sees its own classes, made from its weights alone (Yin et al., 2020).

A teacher can hold a class only where some image shows it. These stand in for the images that the user does not have.
"""

import math
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fressdet.model.decode import anchor_grid
from fressdet.network.fressdet import FressDet

_SIDE = 96  # pixels
_FOR_A_CLASS, _FEWEST, _MOST = 8, 24, 96  # pictures
_AT_ONCE = 24
_ROUNDS = 60
_STRIDES = (8, 16, 4, 8, 16, 8, 8, 16)  # of the level that should see the object, for a class's pictures in turn
_SURE_ANCHORS, _SURE_LOGIT = 3, 2.0
_SMOOTHING = 0.3
# A picture is the sum of layers with cells of these sizes. Fine ones count for less, so that shapes form first.
_LAYERS = {1: 0.3, 2: 0.6, 4: 1.0, 8: 1.0, 24: 1.0}
_LEAST_CONTRAST, _MOST_CONTRAST = 0.6, 1.2


class Dreams:
    """The pictures are kept in standard deviations about each band's mean."""

    def __init__(self, network: FressDet, classes: Tensor, most: float, random: np.random.Generator) -> None:
        """`network` must be frozen. `most` limits the number of pictures, and must be at least 1."""
        self._network = network
        ranges = [(np.array([band.low, band.high]) - band.mean) / band.deviation for band in network.spec.bands]
        self._low, self._high = network.mean.new_tensor(np.transpose(ranges))[..., None, None]
        count = int(min(most, np.clip(_FOR_A_CLASS * len(classes), _FEWEST, _MOST)))
        pairs = ((class_id, stride) for stride in cycle(_STRIDES) for class_id in classes.tolist())
        wanted = list(islice(pairs, count))
        self._pictures = torch.cat([self._dream(wanted[n : n + _AT_ONCE], random) for n in range(0, count, _AT_ONCE)])

    def sheets(self, count: int, rows: int, cols: int, random: np.random.Generator) -> Tensor:
        """Return raw images that are tiled with the pictures, each one turned, resized and faded at random."""
        down, across = math.ceil(rows / _SIDE), math.ceil(cols / _SIDE)
        tiles = self._pictures[random.integers(len(self._pictures), size=count * down * across).tolist()]
        tiles = _faded(_moved(tiles, 1.5, random), random).clamp(self._low, self._high)
        tiled = tiles.view(count, down, across, -1, _SIDE, _SIDE).permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)
        top, left = (down * _SIDE - rows) // 2, (across * _SIDE - cols) // 2
        return self._raw(tiled[..., top : top + rows, left : left + cols])

    def _dream(self, wanted: list[tuple[int, int]], random: np.random.Generator) -> Tensor:
        """Change noise until the network is sure of each class. It moves all the while, so that no mere trick lasts."""
        shapes = [(len(wanted), len(self._low), _SIDE // cell, _SIDE // cell) for cell in _LAYERS]
        layers = [self._low.new_tensor(random.normal(0, 0.15, shape)).requires_grad_() for shape in shapes]
        optimiser = torch.optim.Adam(layers, lr=0.1, betas=(0.8, 0.99))
        aims = [(class_id, self._central_anchors(stride)) for class_id, stride in wanted]
        for _ in range(_ROUNDS):
            pictures = self._summed(layers)
            logits = self._network(self._raw(_moved(pictures, 1.2, random))).classes
            doubts = [
                functional.softplus(_SURE_LOGIT - own[anchors, class_id].topk(_SURE_ANCHORS).values).mean()
                for own, (class_id, anchors) in zip(logits, aims, strict=True)
            ]
            roughness = sum(pictures.diff(dim=axis).abs().mean((1, 2, 3)).sum() for axis in (2, 3))
            optimiser.zero_grad()
            (torch.stack(doubts).sum() + _SMOOTHING * roughness).backward()
            optimiser.step()
        return self._summed(layers).detach()

    def _central_anchors(self, stride: int) -> list[int]:
        strides = self._network.spec.architecture.strides
        stride, anchors = max(stride, min(strides)), anchor_grid(_SIDE, _SIDE, strides)
        is_near = np.abs(anchors[:, :2] - _SIDE / 2).max(1) <= stride
        return np.flatnonzero(is_near & (anchors[:, 2] == stride)).tolist()

    def _summed(self, layers: list[Tensor]) -> Tensor:
        enlarged = [functional.interpolate(layer, _SIDE, mode="bilinear") for layer in layers]
        weighted = [share * layer for share, layer in zip(_LAYERS.values(), enlarged, strict=True)]
        return torch.stack(weighted).sum(0).clamp(self._low, self._high)

    def _raw(self, pictures: Tensor) -> Tensor:
        return pictures * self._network.deviation + self._network.mean


def _moved(pictures: Tensor, most_resized: float, random: np.random.Generator) -> Tensor:
    """Turn, mirror, resize and shift each picture at random."""
    count = len(pictures)
    angle, mirror = random.uniform(0, 2 * np.pi, count), random.choice([-1, 1], count)
    cos, sin = most_resized ** random.uniform(-1, 1, count) * np.array([np.cos(angle), np.sin(angle)])
    right, down = random.uniform(-0.075, 0.075, (2, count))
    matrices = np.array([[mirror * cos, -sin, right], [mirror * sin, cos, down]]).transpose(2, 0, 1)
    grid = functional.affine_grid(pictures.new_tensor(matrices), list(pictures.shape), align_corners=False)
    return functional.grid_sample(pictures, grid, padding_mode="reflection", align_corners=False)


def _faded(pictures: Tensor, random: np.random.Generator) -> Tensor:
    """They come out gaudier than real imagery."""
    shape = len(pictures), 1, 1, 1
    grey, level = pictures.mean(1, keepdim=True), pictures.mean((1, 2, 3), keepdim=True)
    paler = grey.lerp(pictures, pictures.new_tensor(random.uniform(0, 1, shape)))
    return level.lerp(paler, pictures.new_tensor(random.uniform(_LEAST_CONTRAST, _MOST_CONTRAST, shape)))

"""Batches of crops. A batch depends only on the seed, its step and the noted mistakes, which a resumed run restores."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fressdet.data.crop import Crop, Pixels, Size
from fressdet.data.cropper import Cropper
from fressdet.geometry.boxes import Floats
from fressdet.model.decode import anchor_grid
from fressdet.training.batch import Batch

_WORST_SHARE = 0.25  # of a batch's crops


def as_batch(crops: Sequence[Crop], strides: tuple[int, ...]) -> Batch:
    shape = (len(crops), max(1, *(len(crop.truth) for crop in crops)))
    boxes, class_ids = np.ones((*shape, 5), np.float32), np.zeros(shape, np.int64)
    is_target, is_ignored = np.zeros(shape, bool), np.zeros(shape, bool)
    for index, crop in enumerate(crops):
        own = index, slice(len(crop.truth))
        boxes[own], class_ids[own] = crop.truth.boxes, crop.truth.class_ids
        is_target[own], is_ignored[own] = crop.is_target, ~crop.is_target
    pixels = np.stack([crop.pixels for crop in crops])
    anchors = anchor_grid(*pixels.shape[2:], strides)[:, :2]
    is_labelled = np.stack([crop.is_labelled(anchors) for crop in crops])
    return Batch(*map(torch.from_numpy, (pixels, boxes, class_ids, is_target, is_ignored, is_labelled)))


class CropSampler(Cropper):
    @property
    def strides(self) -> tuple[int, ...]:
        return self._spec.architecture.strides

    @property
    def bytes_a_step(self) -> int:
        return math.ceil(self.pixels_a_step) * len(self._spec.bands) * np.dtype(np.float32).itemsize

    def crops(self, step: int, rank: int = 0, progress: float = 0.0) -> list[Crop]:
        recipe, random = self._recipe, np.random.default_rng([self._recipe.seed, step, rank])
        if not recipe.crops:
            return self.whole_images(recipe.batch, random)
        size = recipe.crops[step % len(recipe.crops)]
        return [self.crop(size, random, progress) for _ in range(round(self.pixels_a_step / size**2))]

    def batch(self, step: int, rank: int = 0) -> Batch:
        return as_batch(self.crops(step, rank), self.strides)

    def note_worst(self, crops: Sequence[Crop], errors: Tensor) -> None:
        """Note the worst anchor of each of the worst crops, given the (batch, anchors) errors of their scores."""
        if not self._recipe.revisit:
            return
        anchors, kinds = anchor_grid(*crops[0].pixels.shape[1:], self.strides)[:, :2], [errors]
        if self._recipe.revisit_background:  # otherwise the edges of objects crowd out the false alarms
            away = np.stack([crop.is_away_from_objects(anchors) for crop in crops])
            kinds.append(errors * errors.new_tensor(away))
        for kind in kinds:
            worst, places = kind.max(1)
            for index in worst.topk(math.ceil(_WORST_SHARE * len(crops))).indices.tolist():
                self.note_mistake(crops[index], anchors[int(places[index])])

    def _warp(self, planes: Pixels, inverse: Floats, size: Size) -> Pixels:
        """Several times quicker than Pillow, which serves where PyTorch is not installed."""
        steps = 2 * inverse.T / planes.shape[:0:-1]  # PyTorch counts from -1 to 1 across the planes
        across, down = (
            np.outer(np.arange(length) - (length - 1) / 2, step).astype(np.float32)
            for length, step in zip(size, steps, strict=True)
        )
        # As complex numbers, NumPy adds the pairs several times faster.
        places = down.view(np.complex64) + across.view(np.complex64).T
        grid = torch.view_as_real(torch.from_numpy(places))[None]
        return functional.grid_sample(torch.from_numpy(planes)[None], grid, "bicubic", align_corners=False)[0].numpy()

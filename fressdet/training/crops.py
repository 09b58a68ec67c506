"""Batches of crops. A batch depends only on the seed and its step, so a resumed run sees what an unbroken one would."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fressdet.data.cropper import Cropper, Pixels, Size
from fressdet.geometry.boxes import Floats
from fressdet.model.decode import anchor_grid


class Batch(NamedTuple):
    """Objects are padded to the fullest crop's count."""

    pixels: Tensor  # (batch, bands, rows, cols), raw
    boxes: Tensor  # (batch, objects, 5)
    class_ids: Tensor  # (batch, objects)
    is_target: Tensor  # (batch, objects)
    is_ignored: Tensor  # (batch, objects)
    is_labelled: Tensor = torch.tensor(True)  # (batch, anchors), or one value for all: False where nobody looked


class CropSampler(Cropper):
    def batch(self, step: int, rank: int = 0) -> Batch:
        recipe, random = self._recipe, np.random.default_rng([self._recipe.seed, step, rank])
        if recipe.crops:
            size = recipe.crops[step % len(recipe.crops)]
            crops = [self.crop(size, random) for _ in range(round(self.pixels_a_step / size**2))]
        else:
            crops = self.whole_images(recipe.batch, random)
        shape = (len(crops), max(1, *(len(crop.truth) for crop in crops)))
        boxes, class_ids = np.ones((*shape, 5), np.float32), np.zeros(shape, np.int64)
        is_target, is_ignored = np.zeros(shape, bool), np.zeros(shape, bool)
        for index, crop in enumerate(crops):
            own = index, slice(len(crop.truth))
            boxes[own], class_ids[own] = crop.truth.boxes, crop.truth.class_ids
            is_target[own], is_ignored[own] = crop.is_target, ~crop.is_target
        pixels = np.stack([crop.pixels for crop in crops])
        anchors = anchor_grid(*pixels.shape[2:])[:, :2]
        is_labelled = np.stack([crop.is_labelled(anchors) for crop in crops])
        return Batch(*map(torch.from_numpy, (pixels, boxes, class_ids, is_target, is_ignored, is_labelled)))

    def _warp(self, planes: Pixels, inverse: Floats, size: Size) -> Pixels:
        """Several times quicker than Pillow, which serves where PyTorch is not installed."""
        extent = np.array(planes.shape[:0:-1])
        theta = torch.tensor(np.pad(inverse * size / extent[:, None], ((0, 0), (0, 1))), dtype=torch.float32)
        grid = functional.affine_grid(theta[None], [1, 1, *size[::-1].tolist()], align_corners=False)
        return functional.grid_sample(torch.from_numpy(planes)[None], grid, "bicubic", align_corners=False)[0].numpy()

"""Batches of crops from rasters of any size.

A batch depends only on the seed and its step, so a resumed run sees what an unbroken one would.
Every mapping is exact to the half pixel: an equivariant network cannot learn a constant offset away.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from fressdet.data.recipe import Recipe
from fressdet.data.sample import Sample
from fressdet.detections import Detections
from fressdet.geometry.boxes import Floats, transform
from fressdet.model.architecture import STRIDES
from fressdet.model.spec import ModelSpec
from fressdet.raster.image import Image
from fressdet.raster.window import Window

_SMALLEST_SIDE = 2.0
_ENOUGH_IN_VIEW = 0.7  # of its length; less of an object is neither a target nor background
_RIM = 32  # how far a crop may reach past its image, as the padding in detection does


Size = NDArray[np.int64]  # across, then down


class Batch(NamedTuple):
    """Objects are padded to the fullest crop's count."""

    pixels: Tensor  # (batch, bands, rows, cols), raw
    boxes: Tensor  # (batch, objects, 5)
    class_ids: Tensor  # (batch, objects)
    is_target: Tensor  # (batch, objects)
    is_ignored: Tensor  # (batch, objects)
    is_labelled: Tensor = torch.tensor(True)  # (batch, anchors), or one value for all: False where nobody looked


class Crop(NamedTuple):
    pixels: NDArray[np.float32]
    truth: Detections
    is_target: NDArray[np.bool_]


class CropSampler:
    def __init__(self, samples: Sequence[Sample], spec: ModelSpec, recipe: Recipe) -> None:
        self._samples, self._spec, self._recipe = samples, spec, recipe
        pixels = np.array([sample.rows * sample.cols * spec.zoom**2 for sample in samples], np.float64)
        objects = np.array([len(sample.truth) for sample in samples], np.float64)
        # A crop of a crowded image holds several objects, so it is drawn less than its count suggests.
        self._odds = {False: pixels / pixels.sum(), True: np.sqrt(objects * pixels) / np.sqrt(objects * pixels).sum()}
        self._pixels_a_step = recipe.batch * float(max(recipe.crops) ** 2 if recipe.crops else pixels.mean())
        self.steps_an_epoch = max(pixels.sum() / self._pixels_a_step, 1.0)

    def batch(self, step: int, rank: int = 0) -> Batch:
        recipe, random = self._recipe, np.random.default_rng([self._recipe.seed, step, rank])
        if recipe.crops:
            size = recipe.crops[step % len(recipe.crops)]
            crops = [self.crop(size, random) for _ in range(round(self._pixels_a_step / size**2))]
        else:
            crops = self._whole_images(random)
        shape = (len(crops), max(1, *(len(crop.truth) for crop in crops)))
        boxes, class_ids = np.ones((*shape, 5), np.float32), np.zeros(shape, np.int64)
        is_target, is_ignored = np.zeros(shape, bool), np.zeros(shape, bool)
        for index, crop in enumerate(crops):
            own = index, slice(len(crop.truth))
            boxes[own], class_ids[own] = crop.truth.boxes, crop.truth.class_ids
            is_target[own], is_ignored[own] = crop.is_target, ~crop.is_target
        pixels = np.stack([crop.pixels for crop in crops])
        return Batch(*map(torch.from_numpy, (pixels, boxes, class_ids, is_target, is_ignored)))

    def _whole_images(self, random: np.random.Generator) -> list[Crop]:
        """Padded evenly to the largest of the batch."""
        samples = [
            self._samples[index]
            for index in random.choice(len(self._samples), self._recipe.batch, self._recipe.batch > len(self._samples))
        ]
        extents = np.array([(sample.cols, sample.rows) for sample in samples]) * self._spec.zoom
        size = np.ceil(extents.max(0).round() / STRIDES[-1]).astype(int) * STRIDES[-1]
        return [
            self._cut(sample, (extent / 2).round(), size, self._augmentation(random), random)
            for sample, extent in zip(samples, extents, strict=True)
        ]

    def crop(self, size: int, random: np.random.Generator) -> Crop:
        on_object = bool(random.random() < self._recipe.object_share)
        sample = self._samples[random.choice(len(self._samples), p=self._odds[on_object])]
        matrix, zoom = self._augmentation(random), self._spec.zoom
        extent = np.array([sample.cols, sample.rows]) * zoom
        centre = random.uniform(0, extent)
        if on_object:
            x, y, length = sample.truth.boxes[random.integers(len(sample.truth)), :3] * zoom
            centre = (x, y) + random.uniform(-0.5, 0.5, 2) * max(size - length, size / 4)
        nearest = np.minimum(size / 2 - random.uniform(0, _RIM, 2), extent / 2)
        return self._cut(sample, centre.clip(nearest, extent - nearest).round(), np.array([size, size]), matrix, random)

    def _cut(self, sample: Sample, centre: Floats, size: Size, matrix: Floats, random: np.random.Generator) -> Crop:
        with sample.open(self._spec.zoom) as image:
            boxes = transform(sample.truth.boxes, np.linalg.inv(image.to_stored))
            pixels, valid = self._resample(image, centre, matrix, size)
        if self._recipe.gain:
            spread = self._recipe.gain * (random.uniform(-1, 1) + random.uniform(-0.25, 0.25, (len(pixels), 1, 1)))
            low, high = self._spec.value_range
            pixels = np.where(valid, (pixels * (1 + spread)).clip(low, high), pixels).astype(np.float32)
        truth = replace(sample.truth, boxes=transform(boxes, matrix, size / 2 - matrix @ centre))
        return Crop(pixels, *_in_view(truth, size))

    def _augmentation(self, random: np.random.Generator) -> Floats:
        """From the image to the crop. Quarter turns would teach this network nothing."""
        recipe = self._recipe
        angle = random.uniform(-math.pi / 4, math.pi / 4) if random.random() < recipe.rotate else 0.0
        scale = (1 + recipe.scale) ** random.uniform(-1, 1) if random.random() < 0.5 else 1.0
        mirror = -1 if recipe.flip and random.random() < 0.5 else 1
        cos, sin = scale * math.cos(angle), scale * math.sin(angle)
        return np.array([[mirror * cos, -sin], [mirror * sin, cos]])

    def _resample(
        self, image: Image, centre: Floats, matrix: Floats, size: Size
    ) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        inverse = np.linalg.inv(matrix)
        aligned = np.array_equal(np.abs(matrix), np.eye(2))
        reach = size // 2 if aligned else np.ceil(np.abs(inverse) @ size / 2).astype(int) + 2
        (left, top), (cols, rows) = (centre - reach).astype(int).tolist(), (2 * reach).tolist()
        patch = image.read(Window(top, left, rows, cols), self._spec.fill)
        if aligned:
            return patch.pixels[..., :: int(matrix[0, 0])], patch.valid[:, :: int(matrix[0, 0])]
        theta = torch.tensor(np.pad(inverse * size / (2 * reach[:, None]), ((0, 0), (0, 1))), dtype=torch.float32)
        grid = functional.affine_grid(theta[None], [1, 1, *size[::-1].tolist()], align_corners=False)
        # Bicubic keeps the grain that bilinear would blur, and detection sees unblurred pixels.
        pixels = functional.grid_sample(torch.from_numpy(patch.pixels)[None], grid, "bicubic", align_corners=False)
        valid = functional.grid_sample(
            torch.from_numpy(patch.valid)[None, None].float(), grid, "nearest", align_corners=False
        )
        return pixels[0].numpy(), valid[0, 0].numpy() > 0


def _in_view(truth: Detections, size: Size) -> tuple[Detections, NDArray[np.bool_]]:
    """The objects that reach into the crop, and which are targets. A target is shortened to what shows."""
    boxes = truth.boxes.copy()
    axis = np.stack([np.cos(boxes[:, 4]), np.sin(boxes[:, 4])], axis=1)
    half = boxes[:, 2] / 2
    limits = (np.array([0 * size, size])[:, None] - boxes[:, :2]) / np.where(np.abs(axis) < 1e-9, 1e-9, axis)
    start, stop = np.maximum(limits.min(0).max(1), -half), np.minimum(limits.max(0).min(1), half)
    is_target = (stop - start >= _ENOUGH_IN_VIEW * 2 * half) & (boxes[:, 3] >= _SMALLEST_SIDE)
    shorten = is_target & (boxes[:, 2] > 1.5 * boxes[:, 3])  # a squat box has no one axis to cut along
    boxes[shorten, :2] += (axis * (start + stop)[:, None] / 2)[shorten]
    boxes[shorten, 2] = (stop - start)[shorten]
    near = (np.abs(boxes[:, :2] - size / 2) < size / 2 + boxes[:, 2:3]).all(1)
    return replace(truth, boxes=boxes)[near], is_target[near]

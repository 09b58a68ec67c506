"""Cuts augmented crops from rasters of any size.

Every mapping is exact to the half pixel: an equivariant network cannot learn a constant offset away.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from fressdet.data.pixel_cache import PixelCache
from fressdet.data.recipe import Recipe
from fressdet.data.sample import ENOUGH_IN_VIEW, SMALLEST_SIDE, Sample
from fressdet.detections import Detections
from fressdet.geometry.boxes import Floats, transform
from fressdet.model.architecture import STRIDES
from fressdet.model.spec import ModelSpec
from fressdet.raster.image import Image
from fressdet.raster.window import Window

_RIM = 32  # how far a crop may reach past its image, as the padding in detection does

Size = NDArray[np.int64]  # across, then down
Pixels = NDArray[np.float32]


class Crop(NamedTuple):
    pixels: Pixels
    truth: Detections  # every object that reaches into it
    is_target: NDArray[np.bool_]  # the others are neither target nor background
    sample: Sample
    to_file: Floats  # (2, 3): from the crop's pixels to the file's
    has_data: bool

    def is_labelled(self, points: Floats) -> NDArray[np.bool_]:
        """Return which of the crop's points lie on labelled ground."""
        return self.sample.on_ground(points @ self.to_file[:, :2].T + self.to_file[:, 2])


class Cropper:
    """A crop depends only on the random numbers that it is given. Close it to release its files."""

    def __init__(self, samples: Sequence[Sample], spec: ModelSpec, recipe: Recipe) -> None:
        self._samples, self._spec, self._recipe = samples, spec, recipe
        self._cache = PixelCache(spec.reflectance)
        pixels = np.array([sample.ground.area for sample in samples]) * spec.zoom**2
        objects = np.array([len(sample.truth) for sample in samples], np.float64)
        # A crop of a crowded image holds several objects, so it is drawn less than its count suggests.
        self._odds = {False: pixels / pixels.sum(), True: np.sqrt(objects * pixels) / np.sqrt(objects * pixels).sum()}
        self.pixels_a_step = recipe.batch * float(max(recipe.crops) ** 2 if recipe.crops else pixels.mean())
        self.steps_an_epoch = max(pixels.sum() / self.pixels_a_step, 1.0)

    def close(self) -> None:
        self._cache.close()

    def crop(self, size: int, random: np.random.Generator) -> Crop:
        crop = self._draw(size, bool(random.random() < self._recipe.object_share), random)
        # Nodata teaches nothing, and a batch of nothing else has no finite gradient.
        return crop if crop.has_data else self._draw(size, True, random)

    def _draw(self, size: int, on_object: bool, random: np.random.Generator) -> Crop:
        sample = self._samples[random.choice(len(self._samples), p=self._odds[on_object])]
        matrix, zoom = self._augmentation(random), self._spec.zoom
        extent = np.array([sample.cols, sample.rows]) * zoom
        centre = sample.random_point(random) * zoom
        if on_object:
            x, y, length = sample.truth.boxes[random.integers(len(sample.truth)), :3] * zoom
            centre = (x, y) + random.uniform(-0.5, 0.5, 2) * max(size - length, size / 4)
        nearest = np.minimum(size / 2 - random.uniform(0, _RIM, 2), extent / 2)
        return self._cut(sample, centre.clip(nearest, extent - nearest).round(), np.array([size, size]), matrix, random)

    def whole_images(self, count: int, random: np.random.Generator) -> list[Crop]:
        """Return images padded evenly to the largest of them."""
        chosen = random.choice(len(self._samples), count, replace=count > len(self._samples))
        samples = [self._samples[index] for index in chosen]
        extents = np.array([(sample.cols, sample.rows) for sample in samples]) * self._spec.zoom
        size = np.ceil(extents.max(0).round() / STRIDES[-1]).astype(int) * STRIDES[-1]
        return [
            self._cut(sample, (extent / 2).round(), size, self._augmentation(random), random)
            for sample, extent in zip(samples, extents, strict=True)
        ]

    def _cut(self, sample: Sample, centre: Floats, size: Size, matrix: Floats, random: np.random.Generator) -> Crop:
        image = self._cache.image(sample, self._spec.zoom)
        pixels, valid = self._resample(image, centre, matrix, size)
        if self._recipe.gain:
            spread = self._recipe.gain * (random.uniform(-1, 1) + random.uniform(-0.25, 0.25, (len(pixels), 1, 1)))
            low, high = self._spec.value_range
            pixels = np.where(valid, (pixels * (1 + spread).astype(np.float32)).clip(low, high), pixels)
        shift = size / 2 - matrix @ centre
        from_file = matrix @ np.linalg.inv(image.to_stored)
        to_file = np.linalg.inv(from_file) @ np.column_stack([np.eye(2), -shift])
        return Crop(pixels, *_objects_in_view(sample, from_file, shift, size), sample, to_file, bool(valid.any()))

    def _augmentation(self, random: np.random.Generator) -> Floats:
        """From the image to the crop. Quarter turns would teach this network nothing."""
        recipe = self._recipe
        angle = random.uniform(-math.pi / 4, math.pi / 4) if random.random() < recipe.rotate else 0.0
        scale = (1 + recipe.scale) ** random.uniform(-1, 1) if random.random() < 0.5 else 1.0
        mirror = -1 if recipe.flip and random.random() < 0.5 else 1
        cos, sin = scale * math.cos(angle), scale * math.sin(angle)
        return np.array([[mirror * cos, -sin], [mirror * sin, cos]])

    def _resample(self, image: Image, centre: Floats, matrix: Floats, size: Size) -> tuple[Pixels, NDArray[np.bool_]]:
        inverse: Floats = np.linalg.inv(matrix).astype(np.float64)
        aligned = np.array_equal(np.abs(matrix), np.eye(2))
        reach = size // 2 if aligned else np.ceil(np.abs(inverse) @ size / 2).astype(int) + 2
        (left, top), (cols, rows) = (centre - reach).astype(int).tolist(), (2 * reach).tolist()
        patch = image.read(Window(top, left, rows, cols), self._spec.fill)
        if aligned:
            return patch.pixels[..., :: int(matrix[0, 0])], patch.valid[:, :: int(matrix[0, 0])]
        if patch.valid.all():
            return self._warp(patch.pixels, inverse, size), np.ones(size[::-1], bool)
        warped = self._warp(np.concatenate([patch.pixels, patch.valid[None]]), inverse, size)
        return warped[:-1], warped[-1] > 0.5

    def _warp(self, planes: Pixels, inverse: Floats, size: Size) -> Pixels:
        """Sample the planes at `inverse @ point`, where points count from the centre of each side.

        Bicubic keeps the grain that bilinear would blur, and detection sees unblurred pixels.
        """
        shift = np.array(planes.shape[:0:-1]) / 2 - inverse @ size / 2
        affine = np.column_stack([inverse, shift]).ravel().tolist()
        how = (PIL.Image.Transform.AFFINE, affine, PIL.Image.Resampling.BICUBIC)
        return np.array([PIL.Image.fromarray(plane).transform(tuple(size), *how) for plane in planes])


def _objects_in_view(sample: Sample, matrix: Floats, shift: Floats, size: Size) -> tuple[Detections, NDArray[np.bool_]]:
    """The objects that reach into the crop, and which are targets. A target is shortened to what shows."""
    boxes = np.vstack([sample.truth.boxes, sample.ignored])
    reach = size / 2 + boxes[:, 2:3] * np.hypot(*matrix).max()
    near = np.flatnonzero((np.abs(boxes[:, :2] @ matrix.T + shift - size / 2) < reach).all(1))
    boxes = transform(boxes[near], matrix, shift)
    is_labelled = near < len(sample.truth)
    class_ids = np.zeros(len(near), np.int64)
    class_ids[is_labelled] = sample.truth.class_ids[near[is_labelled]]

    axis = np.stack([np.cos(boxes[:, 4]), np.sin(boxes[:, 4])], axis=1)
    half = boxes[:, 2] / 2
    limits = (np.array([0 * size, size])[:, None] - boxes[:, :2]) / np.where(np.abs(axis) < 1e-9, 1e-9, axis)
    start, stop = np.maximum(limits.min(0).max(1), -half), np.minimum(limits.max(0).min(1), half)
    is_target = is_labelled & (stop - start >= ENOUGH_IN_VIEW * 2 * half) & (boxes[:, 3] >= SMALLEST_SIDE)
    shorten = is_target & (boxes[:, 2] > 1.5 * boxes[:, 3])  # a squat box has no one axis to cut along
    boxes[shorten, :2] += (axis * (start + stop)[:, None] / 2)[shorten]
    boxes[shorten, 2] = (stop - start)[shorten]
    return replace(sample.truth, boxes=boxes, scores=np.ones(len(near)), class_ids=class_ids), is_target

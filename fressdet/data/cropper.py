"""Cuts augmented crops from rasters of any size.

Every mapping is exact to the half pixel: an equivariant network cannot learn a constant offset away.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import PIL.Image
import shapely
from numpy.typing import NDArray

from fressdet.data.balance import BalancedObjects
from fressdet.data.crop import Crop, Piece, Pixels, Size, collage
from fressdet.data.pixel_cache import PixelCache, cache_limit
from fressdet.data.radiometry import through_another_camera, vary
from fressdet.data.recipe import PASTE_AREA, Recipe
from fressdet.data.sample import ENOUGH_IN_VIEW, SMALLEST_SIDE, Sample
from fressdet.detections import Detections
from fressdet.geometry.boxes import Floats, to_corners, to_polygons, transform
from fressdet.model.architecture import COARSEST_STRIDE
from fressdet.model.spec import ModelSpec
from fressdet.raster.image import Image
from fressdet.raster.window import Window

_RIM = 32  # how far a crop may reach past its image, as the padding in detection does
_MOSAIC_SEAM = (0.3, 0.7)  # of a crop's side, between which its four pieces meet
_PASTED_MARGIN = (4, 20)  # pixels of its own surroundings on each side of a pasted object
_MISTAKES_KEPT = 2048
_PIXELS_AN_ENLARGEMENT = 6  # of an object's length; a speck that is enlarged further is only a blur
_MOST_SHRUNK = 0.4


class _Spot(NamedTuple):
    """What a piece is cut around."""

    sample: Sample
    box: Floats  # in the file's pixels; that of a mere point has no size


class Cropper:
    """A crop depends only on the random numbers that it is given, and on `mistakes`. Close it to release its files."""

    def __init__(self, samples: Sequence[Sample], spec: ModelSpec, recipe: Recipe) -> None:
        self._samples, self._spec, self._recipe = samples, spec, recipe
        self._cache = PixelCache(spec.reflectance, cache_limit(samples))
        self._numbers = {sample: number for number, sample in enumerate(samples)}
        # The latest, each a sample's number and then x and y in its file. A checkpoint holds float32.
        self.mistakes = np.empty((0, 3), np.float32)
        pixels = np.array([sample.ground.area for sample in samples]) * spec.zoom**2
        objects = np.array([len(sample.truth) for sample in samples], np.float64)
        # A crop of a crowded image holds several objects, so it is drawn less than its count suggests.
        self._odds = {False: pixels / pixels.sum(), True: np.sqrt(objects * pixels) / np.sqrt(objects * pixels).sum()}
        self._balanced = BalancedObjects(samples) if recipe.balance else None
        self.pixels_a_step = recipe.batch * float(max(recipe.crops) ** 2 if recipe.crops else pixels.mean())
        self.steps_an_epoch = max(pixels.sum() / self.pixels_a_step, 1.0)

    def close(self) -> None:
        self._cache.close()

    def share_among(self, forks: int) -> None:
        """Call this before forking so many processes that cut crops."""
        self._cache.share_among(forks, self._samples)

    def note_mistake(self, crop: Crop, point: Floats) -> None:
        """Remember a point of a crop where the network was wrong, so that the recipe's `revisit` comes back to it."""
        piece = crop.piece_at(point)
        latest = np.array([self._numbers[piece.sample], *piece.in_file(point)], np.float32)
        self.mistakes = np.vstack([self.mistakes, latest])[-_MISTAKES_KEPT:]

    def crop(self, side: int, random: np.random.Generator, progress: float = 0.0) -> Crop:
        """Return a random crop. `progress` is the share of the run that is done."""
        size, recipe = np.array([side, side]), self._recipe
        if progress >= recipe.collage_until:  # collages teach quickly, but they hide an object's real surroundings
            return self._piece(size, random)
        is_mosaic = recipe.mosaic and random.random() < recipe.mosaic
        crop = self._mosaic(size, random) if is_mosaic else self._piece(size, random)
        for _ in range(random.poisson(recipe.paste * side**2 / PASTE_AREA)):
            crop = self._pasted_on(crop, random)
        return crop

    def _piece(self, size: Size, random: np.random.Generator) -> Crop:
        crop = self._around(self._spot(random), size, random)
        # Nodata teaches nothing, and a batch of nothing else has no finite gradient.
        return crop if crop.has_data else self._around(self._object(random), size, random)

    def _mosaic(self, size: Size, random: np.random.Generator) -> Crop:
        cols, rows = size
        x, y = _even(random.uniform(*_MOSAIC_SEAM, 2) * size)
        quarters = np.array([(0, 0, x, y), (x, 0, cols - x, y), (0, y, x, rows - y), (x, y, cols - x, rows - y)])
        return collage(size, [(self._piece(quarter[2:], random), quarter[:2]) for quarter in quarters])

    def _pasted_on(self, crop: Crop, random: np.random.Generator) -> Crop:
        """Add a small piece where it covers no object.

        Like any piece it may hold only background, so that its outline is no sign of an object.
        """
        sample, box = self._spot(random)
        matrix, zoom = self._augmentation(random), self._spec.zoom
        before, after = random.uniform(*_PASTED_MARGIN, (2, 2))
        extent = np.ptp(to_corners(box[None])[0] @ matrix.T, axis=0) * zoom
        size = _even(np.maximum(extent, 2 * _PASTED_MARGIN[1] * (not extent.any())) + before + after)
        corner = crop.free_corner(size, random) if (size < crop.size).all() else None
        if corner is None:
            return crop
        centre = box[:2] * zoom + np.linalg.solve(matrix, (after - before) / 2)
        piece = self._cut(sample, centre.round(), size, matrix, random)
        return collage(crop.size, [(crop, np.zeros(2, np.int64)), (piece, corner)])

    def _spot(self, random: np.random.Generator) -> _Spot:
        if len(self.mistakes) and random.random() < self._recipe.revisit:
            number, x, y = self.mistakes[random.integers(len(self.mistakes))]
            sample = self._samples[int(number)]
            under = np.flatnonzero(shapely.intersects_xy(to_polygons(sample.truth.boxes), x, y))
            return _Spot(sample, sample.truth.boxes[under[0]] if len(under) else np.array([x, y, 0, 0, 0]))
        if random.random() < self._recipe.object_share:
            return self._object(random)
        sample = self._samples[random.choice(len(self._samples), p=self._odds[False])]
        return _Spot(sample, np.array([*sample.random_point(random), 0, 0, 0]))

    def _object(self, random: np.random.Generator) -> _Spot:
        if self._balanced:
            number, index = self._balanced.draw(random)
            return _Spot(self._samples[number], self._samples[number].truth.boxes[index])
        sample = self._samples[random.choice(len(self._samples), p=self._odds[True])]
        return _Spot(sample, sample.truth.boxes[random.integers(len(sample.truth))])

    def _around(self, spot: _Spot, size: Size, random: np.random.Generator) -> Crop:
        """Cut a piece that has the spot anywhere in view."""
        matrix, zoom = self._augmentation(random), self._spec.zoom
        extent = np.array([spot.sample.cols, spot.sample.rows]) * zoom
        x, y, length = spot.box[:3] * zoom
        enlargement = self._enlargement(length, size, random)
        view = size / enlargement
        centre = (x, y) + random.uniform(-0.5, 0.5, 2) * np.maximum(view - length, view / 4)
        nearest = np.minimum(view / 2 - random.uniform(0, _RIM, 2) / enlargement, extent / 2)
        centre = centre.clip(nearest, extent - nearest).round()
        return self._cut(spot.sample, centre, size, matrix * enlargement, random)

    def _enlargement(self, length: float, size: Size, random: np.random.Generator) -> float:
        """Draw the recipe's `enlarge` for an object of this length, or 0 for ground. One that is too long shrinks."""
        most = self._recipe.enlarge
        if most == 1:
            return 1.0
        if length:
            most = float(np.clip(length / _PIXELS_AN_ENLARGEMENT, 1, most))
        wanted = most ** math.sqrt(random.random()) if random.random() < 0.5 else 1.0
        return max(min(wanted, size.min() / length), _MOST_SHRUNK) if length else wanted

    def whole_images(self, count: int, random: np.random.Generator) -> list[Crop]:
        """Return images padded evenly to the largest of them."""
        chosen = random.choice(len(self._samples), count, replace=count > len(self._samples))
        samples = [self._samples[index] for index in chosen]
        extents = np.array([(sample.cols, sample.rows) for sample in samples]) * self._spec.zoom
        size = np.ceil(extents.max(0).round() / COARSEST_STRIDE).astype(int) * COARSEST_STRIDE
        return [
            self._cut(sample, (extent / 2).round(), size, self._augmentation(random), random)
            for sample, extent in zip(samples, extents, strict=True)
        ]

    def _cut(self, sample: Sample, centre: Floats, size: Size, matrix: Floats, random: np.random.Generator) -> Crop:
        image = self._cache.image(sample, self._spec.zoom)
        pixels, valid = self._resample(image, centre, matrix, size)
        shift = size / 2 - matrix @ centre
        from_file = matrix @ np.linalg.inv(image.to_stored)
        to_file = np.linalg.inv(from_file) @ np.column_stack([np.eye(2), -shift])
        piece = Piece(Window(0, 0, int(size[1]), int(size[0])), sample, to_file)
        truth, is_target = _objects_in_view(sample, from_file, shift, size, self._spec.zoom)
        enlargement = float(np.hypot(*matrix[0]))
        seen = through_another_camera(pixels, truth.corners, enlargement, self._spec, self._recipe, random)
        pixels = np.where(valid, vary(seen, self._spec, self._recipe, random), pixels)
        return Crop(pixels, truth, is_target, (piece,), bool(valid.any()))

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


def _even(lengths: Floats) -> Size:
    """A piece with an odd side would have its centre between two pixels' corners."""
    return 2 * np.ceil(lengths / 2).astype(np.int64)


def _objects_in_view(
    sample: Sample, matrix: Floats, shift: Floats, size: Size, zoom: float
) -> tuple[Detections, NDArray[np.bool_]]:
    """The objects that reach into the crop, and which are targets. A target is shortened to what shows."""
    boxes = np.vstack([sample.truth.boxes, sample.ignored])
    reach = size / 2 + boxes[:, 2:3] * np.hypot(*matrix).max()
    near = np.flatnonzero((np.abs(boxes[:, :2] @ matrix.T + shift - size / 2) < reach).all(1))
    are_points = sample.are_points(boxes[near])
    boxes, stored = transform(boxes[near], matrix, shift), boxes[near]
    # A point's square says nothing of its object, so it neither turns nor grows with the picture.
    boxes[are_points, 2:] = stored[are_points, 2:] * (zoom, zoom, 1)
    corners = to_corners(boxes)
    # In a collage, an object beside this piece would otherwise lie on the next one.
    reaches = ((corners.max(1) > 0) & (corners.min(1) < size)).all(1)
    near, boxes = near[reaches], boxes[reaches]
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

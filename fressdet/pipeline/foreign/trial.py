"""Runs the network on one part of an image, as some options would show it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fressdet.geometry.boxes import Floats
from fressdet.model.backend import Runner
from fressdet.model.look import Swatches, cut_swatches
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.candidates import Sieve
from fressdet.pipeline.options import Options
from fressdet.pipeline.view import view
from fressdet.raster.image import Image, Patch
from fressdet.raster.sources.source import Source
from fressdet.raster.window import Window

BOXES_COUNTED = 5

_SIDE = 512  # of what the network sees
_SWATCHES = 32
_DOUBTFUL_SCORE = 0.4  # even for a model whose confidence is lower, since enlarged clutter reaches it


class Outcome(NamedTuple):
    image: Image
    swatches: Swatches
    sureness: float


def sureness(scores: Floats, spec: ModelSpec) -> float:
    """Add up how far the best few boxes are above doubt, where a certain box counts 1."""
    best, doubt = np.sort(scores)[-BOXES_COUNTED:], max(spec.confidence, _DOUBTFUL_SCORE)
    return float((best - doubt).clip(0).sum() / max(1 - doubt, 0.01))


@dataclass(frozen=True)
class Trial:
    runner: Runner
    source: Source
    centre: Floats  # x and y in the file's pixels

    def run(self, options: Options) -> Outcome:
        spec = self.runner.spec
        image, _ = view(spec, self.source, options)
        patch = self._read(image, min(_SIDE, options.tile_size))
        sieve = Sieve.of(spec, Options(pixel_size=options.pixel_size), image)
        found = sieve.boxes(self.runner.run(patch.pixels[None], sieve.threshold), patch.valid.shape)
        return Outcome(image, cut_swatches(*patch, _SWATCHES), sureness(found.scores, spec))

    def swatches(self, image: Image) -> Swatches:
        return cut_swatches(*self._read(image, _SIDE), _SWATCHES)

    def _read(self, image: Image, side: int) -> Patch:
        spec = self.runner.spec
        multiple = spec.architecture.size_multiple
        extent = np.array([image.cols, image.rows])
        size = np.minimum(-(-extent // multiple), side // multiple) * multiple
        room = extent - size
        wanted = self.centre / np.diag(image.to_stored) - size / 2
        left, top = np.where(room > 0, wanted.clip(0, room), room // 2).astype(int).tolist()
        return image.read(Window(top, left, int(size[1]), int(size[0])), spec.fill)

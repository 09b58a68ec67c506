"""Runs a model over labelled images, upright or turned."""

import math
from dataclasses import replace

import numpy as np
import PIL.Image

from fressdet.data.sample import Sample
from fressdet.detections import Detections
from fressdet.evaluation.metrics import Pair
from fressdet.geometry.boxes import transform
from fressdet.pipeline.options import Options
from fressdet.pipeline.runner import Runner
from fressdet.pipeline.scan import Scan
from fressdet.raster.image import Image
from fressdet.raster.source import ArraySource, Source
from fressdet.raster.window import Window

EVALUATION_CONFIDENCE = 0.001


def predict(runner: Runner, sample: Sample, degrees: float = 0.0, largest_side: int | None = None) -> Pair:
    options = Options(conf=EVALUATION_CONFIDENCE, bands=[index + 1 for index in sample.choice.data]).fitted(
        largest_side
    )
    with sample.open() as image:
        source, truth = image.source, sample.truth
        if degrees % 360:
            (source, truth), options = turn(image, truth, degrees), replace(options, bands=None)
        return Scan(runner.spec, source, options).run(runner), truth


def turn(image: Image, truth: Detections, degrees: float) -> tuple[Source, Detections]:
    """Counter-clockwise and bilinear, on a canvas that keeps the whole image. The rest is nodata."""
    cos, sin = (round(function(math.radians(degrees)), 12) for function in (math.cos, math.sin))
    matrix, size = np.array([[cos, sin], [-sin, cos]]), np.array([image.cols, image.rows])
    canvas = np.ceil(np.abs(matrix) @ size).astype(int)
    shift = canvas / 2 - matrix @ size / 2
    inverse = np.column_stack([matrix.T, -matrix.T @ shift]).ravel().tolist()
    pixels = image.read(Window(0, 0, image.rows, image.cols), [math.nan] * len(image.choice.data)).pixels
    resampling = PIL.Image.Resampling.BILINEAR if degrees % 90 else PIL.Image.Resampling.NEAREST
    planes = [
        PIL.Image.fromarray(plane).transform(
            tuple(canvas), PIL.Image.Transform.AFFINE, inverse, resampling, fillcolor=math.nan
        )
        for plane in pixels
    ]
    return ArraySource(np.array(planes), image.source.name), replace(truth, boxes=transform(truth.boxes, matrix, shift))

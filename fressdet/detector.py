"""The Python interface."""

import logging
from collections.abc import Sequence
from contextlib import closing

from fressdet.detections import Detections
from fressdet.loading import Hardware, load_backend
from fressdet.model.locate import Model
from fressdet.pipeline.options import Options
from fressdet.pipeline.scan import Scan
from fressdet.raster.opening import ImageLike, open_source


class Detector:
    """Finds oriented objects. One instance is safe to call from several threads.

    Args:
        model: A checkpoint, the authors' `.pt`, an `.onnx`, an `.engine`, or `"demo"`, `"ships"` or `"trees"`.
        device: `"cpu"`, `"cuda"` or `"cuda:N"`. The default is the CPU, except for an engine.
        precision: `"float32"` (the default), or `"bfloat16"` on a CPU that has it.
        threads: The default is the cores that this process may use.
    """

    def __init__(
        self, model: Model, *, device: str | None = None, precision: str | None = None, threads: int | None = None
    ) -> None:
        self._backend = load_backend(model, Hardware(device, precision, threads))

    @property
    def classes(self) -> tuple[str, ...]:
        return self._backend.spec.classes

    @property
    def bands(self) -> tuple[str, ...]:
        """The names of the bands that the model takes, in order."""
        return tuple(band.name for band in self._backend.spec.bands)

    @property
    def backend(self) -> str:
        """What runs the network, in words."""
        return self._backend.backend

    def detect(
        self,
        image: ImageLike,
        conf: float | None = None,
        iou: float | None = None,
        *,
        bands: Sequence[int | str] | None = None,
        classes: Sequence[int | str] | None = None,
        tile: int | None = None,
        overlap: int | None = None,
        rescale: tuple[float, float] | None = None,
        resample: bool = False,
        axes: str | None = None,
        crs: str | None = None,
    ) -> Detections:
        """Boxes in the image's pixels, best first. Warnings are logged, and kept in the result.

        Args:
            image: A path, an array shaped (bands, rows, cols), or a list of paths whose bands follow one another.
            conf: The lowest score to keep. The default is the model's own.
            iou: Two boxes of one class that overlap by more are one object. The default is the model's own.
            bands: Numbers from 1, or names, in the order that the model takes them.
            classes: Names or ids to keep.
            tile: The longest side that the network runs at once.
            overlap: The least that tiles share. The default is the length of the model's longer objects.
            rescale: The image's low and high values, to be mapped onto the model's range.
            resample: Resample the image to the model's ground resolution.
            axes: The order of an array's axes: `"band,row,col"`, `"row,col,band"` or `"band,col,row"`.
            crs: Used in place of the file's own, such as `"EPSG:32633"`.
        """
        options = Options(conf, iou, bands, classes, tile, overlap, rescale, resample, axes, crs)
        with closing(open_source(image, axes, crs)) as source:
            found = Scan(self._backend.spec, source, options.fitted(self._backend.largest_side)).run(self._backend)
        for warning in found.warnings:
            logging.getLogger("fressdet").warning("%s", warning)
        return found

"""Fits one frame to the model, by what the geometry says of its pixels."""

import io
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.errors import InputError
from fressdet.frames.camera import Camera
from fressdet.frames.levelling import Levelling
from fressdet.frames.merging import FAINTEST
from fressdet.frames.pictures import detail_of, small_copy
from fressdet.frames.placing import Frame
from fressdet.pipeline.candidates import Sieve
from fressdet.pipeline.region import Region
from fressdet.pipeline.scan import Scan
from fressdet.pipeline.view import hints_for
from fressdet.plans.plan import Request, ResultOf
from fressdet.plans.single import OpenFiles
from fressdet.raster.georeferencing.frame_tags import FramePixel, pixel_at
from fressdet.raster.version import stamps

_SIZE_STEP = 1.02  # frames whose pixels differ by less get one zoom, and so one shape
_SLANTED = 78.0  # degrees below the horizon


class Scanned(NamedTuple):
    """All that is kept of a frame until the flight is joined."""

    frame: Frame
    found: Detections  # in its own pixels
    detail: NDArray[np.int8]
    jpeg: bytes  # a small copy, for the preview


class FrameScan:
    """One frame that is under way. Making one raises InputError if the model cannot take the frame."""

    def __init__(self, request: Request, frame: Frame) -> None:
        spec, options, pixel = request.spec, request.options, pixel_of(frame.camera)
        metres = options.pixel_size or _SIZE_STEP ** round(math.log(pixel.metres, _SIZE_STEP))
        self._frame, self._levelling = frame, None
        # A model that knows the size of its pixels was trained on maps. Any other may well know slanted views.
        finest = spec.pixel_sizes[0] if spec.pixel_sizes else spec.resolution
        if finest and _dip_of(frame.camera) < _SLANTED and not (options.scale or options.pixel_size):
            metres = max(metres, finest)
            self._levelling = Levelling.of(frame.camera, _drop_of(frame.camera), metres, pixel.metres)
            pixel = pixel_at(frame.camera.lens, _drop_of(frame.camera), 90)
        resample = bool(spec.resolution and not options.scale) if options.resample is None else options.resample
        faint = dict(zip(spec.classes, (Sieve.of(spec, options).confidences * FAINTEST).tolist(), strict=True))
        options = replace(options, conf=faint, pixel_size=metres, resample=resample, min_length=None, max_length=None)
        lengths = {name: (least / pixel.doubt, most * pixel.doubt) for name, (least, most) in spec.lengths.items()}

        self._opened = opened = OpenFiles(frame.name, frame.files, hints_for(spec, options))
        self._stored = opened.source
        with ExitStack() as on_failure:
            on_failure.callback(opened.source.close)
            if stamps(frame.files) != frame.stamps:
                raise InputError(f"{frame.name}: has changed since its tags were read; run the flight again")
            if self._levelling:
                opened.see_through(self._levelling.view)
            scan = Scan(replace(spec, lengths=lengths, defaults={}), opened.source, options, Region())
            on_failure.pop_all()
        self.piece = opened.piece(scan)._replace(fingerprint=lambda: [*opened.fingerprint(), metres])

    def finish(self, result_of: ResultOf) -> Scanned:
        """Raises InputError if the frame has changed, or cannot be read."""
        scan, jpeg = self.piece.scan, io.BytesIO()
        found = scan.finish({tile: result_of(tile) for tile in scan.tiles})
        picture = small_copy(self._frame.files[0], self._stored, scan.image.choice)
        self._opened.version.check()
        picture.save(jpeg, "JPEG", quality=85)
        found = self._levelling.in_frame(found) if self._levelling else found
        return Scanned(self._frame, found, detail_of(picture), jpeg.getvalue())


def pixel_of(camera: Camera) -> FramePixel:
    return pixel_at(camera.lens, _drop_of(camera), _dip_of(camera))


def _drop_of(camera: Camera) -> float:
    """Return how far it is above the ground in the middle of its picture."""
    return max(float(camera.position[2] - camera.to_ground(np.array([camera.lens.centre]))[0, 2]), 1)


def _dip_of(camera: Camera) -> float:
    return math.degrees(math.asin(min(-camera.rotation[2, 2], 1)))

"""A drone's frames as one input. Each frame is a piece, and joining them puts each object on the map once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import shapely

from fressdet.detections import Detections
from fressdet.errors import InputError, Notice, Remark, code_of
from fressdet.frames.aligning import Aligned, align
from fressdet.frames.camera import Camera
from fressdet.frames.grid import GroundGrid, rough_mosaic
from fressdet.frames.merging import merge, sight
from fressdet.frames.placing import Frame, place_frames
from fressdet.frames.scanning import FrameScan, Scanned, pixel_of
from fressdet.pipeline.candidates import Sieve
from fressdet.pipeline.ground import has_wanted_length
from fressdet.pipeline.view import hints_for
from fressdet.plans.plan import Inputs, Joined, NothingToRun, Piece, Plan, Request, ResultOf, blaming

_AREA_SLACK = 10.0  # metres by which the tags may misplace a frame
_NOTABLE_HEIGHT = 0.15


class FlightPlan(Plan):
    source: GroundGrid
    needs_every_input = False

    def __init__(self, request: Request, inputs: Inputs) -> None:
        self._request, self.inputs, hints = request, list(inputs), hints_for(request.spec, request.options)
        self._files = [file for files in inputs.values() for file in files]
        frames, self._crs, self.failures, self._notes = place_frames(inputs, hints, request.options)
        self._name = (
            frames[0].name if len(frames) == 1 else f"the flight of {frames[0].name} and {len(frames) - 1} more"
        )
        self._cell = float(f"{np.median([pixel_of(frame.camera).metres for frame in frames]):.2g}")
        self.source = GroundGrid(self._name, self._crs, [frame.camera.footprint for frame in frames], self._cell)
        self._frames = self._near_the_region(frames) if request.region.areas else frames
        self.piece_count = max(len(self._frames), 1)
        self._under_way: dict[str, FrameScan] = {}
        self._scanned: list[Scanned] = []

    def pieces(self) -> Iterator[Piece]:
        for frame in self._frames:
            try:
                with blaming(frame.name):
                    self._under_way[frame.name] = FrameScan(self._request, frame)
            except InputError as error:
                self.failures[frame.name] = str(error)
            else:
                yield self._under_way[frame.name].piece

    def take(self, piece: Piece, result_of: ResultOf) -> None:
        try:
            with blaming(piece.name):
                self._scanned.append(self._under_way.pop(piece.name).finish(result_of))
        except InputError as error:
            self.failures[piece.name] = str(error)
        else:
            self._notes += self._scanned[-1].found.warnings

    def drop(self, piece: Piece, error: InputError) -> None:
        del self._under_way[piece.name]
        self.failures[piece.name] = str(error)

    def join(self) -> Joined:
        if self._frames and not self._scanned:
            raise NothingToRun(self.failures)
        cameras, found = list[Camera](), Detections().with_columns(source="", views=0)
        if self._scanned:
            aligned = align([each.frame for each in self._scanned], [each.detail for each in self._scanned])
            self._notes += self._notes_on(aligned)
            cameras = aligned.cameras
            self.source = GroundGrid(self._name, self._crs, [camera.footprint for camera in cameras], self._cell)
            found = self._objects(aligned)
        grid, region = self.source, self._request.region.in_pixels(self.source)
        found = replace(found, class_names=self._request.spec.classes, georeference=grid.georeference)
        found = replace(found, _shape=(grid.rows, grid.cols))
        found = found[has_wanted_length(found, grid, self._request.options)].best_first()
        searched = shapely.transform(shapely.union_all([camera.footprint for camera in cameras]), grid.to_pixels)
        if region is not None:
            found, searched = found[shapely.intersects_xy(region, found.boxes[:, :2])], searched & region
        preview = partial(rough_mosaic, grid, cameras, [each.jpeg for each in self._scanned])
        return Joined(_one_of_each(self._notes), lambda: iter([found]), preview, lambda: searched)

    def files(self) -> list[str]:
        return self._files

    def is_missed(self) -> bool:
        return not self._frames

    def _near_the_region(self, frames: list[Frame]) -> list[Frame]:
        """A frame's heading may be half a turn off, so it may show the ground on either side of it."""
        cameras = [frame.camera for frame in frames]
        reaches = [(camera.footprint | camera.turned(180).footprint).buffer(_AREA_SLACK) for camera in cameras]
        grid = GroundGrid(self._name, self._crs, reaches, self._cell)
        is_near = shapely.intersects(self._request.region.in_pixels(grid), shapely.transform(reaches, grid.to_pixels))
        return list(compress(frames, is_near))

    def _objects(self, aligned: Aligned) -> Detections:
        seen = [sight(index, each.found, aligned.cameras[index]) for index, each in enumerate(self._scanned)]
        sieve = Sieve.of(self._request.spec, self._request.options)
        found, doubtful = merge(seen, aligned.cameras, aligned.clusters, sieve)
        if doubtful:
            cause = "that other frames over the same ground did not show, as false or moving"
            self._notes.append(Remark("seen_rarely", f"left out {doubtful} of the objects, {cause}"))
        centres = self.source.to_pixels(found.boxes[:, :2] * (1, -1))
        boxes = np.column_stack([centres, found.boxes[:, 2:4] / self._cell, found.boxes[:, 4]])
        names = np.array([each.frame.name for each in self._scanned], object)[found.columns["frame"]]
        return Detections(boxes, found.scores, found.class_ids).with_columns(source=names, views=found.columns["views"])

    def _notes_on(self, aligned: Aligned) -> Iterator[str]:
        frames = [each.frame for each in self._scanned]
        for index in aligned.half_turned:
            yield Remark("half_turn", f"{frames[index].name}: its heading was tagged half a turn off, and is corrected")
        for index in aligned.unmatched:
            cause = "its picture matches no other frame's, so it is placed by its tags alone"
            yield Notice("frame_unmatched", f"{frames[index].name}: {cause}, and its objects may be counted twice")
        tagged = np.median([frame.camera.height for frame in frames])
        solved = np.median([camera.height for camera in aligned.cameras])
        if abs(solved / tagged - 1) > _NOTABLE_HEIGHT:
            yield Remark("height_corrected", f"the pictures put the camera {solved:.0f} m up, and not {tagged:.0f} m")


def _one_of_each(notes: Sequence[str]) -> tuple[str, ...]:
    """Keep the first note of each code, and count the others, which differ only in a frame's name and figures."""
    alike = defaultdict[str, list[str]](list)
    for note in notes:
        alike[code_of(note) if isinstance(note, Notice) else note.partition(": ")[2]].append(note)
    kept = []
    for first, *rest in alike.values():
        text = first + (f" (and so for {len(rest)} more)" if rest else "")
        kept.append(type(first)(first.code, text) if isinstance(first, Notice) else text)
    return tuple(kept)

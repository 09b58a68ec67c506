"""One labelled image, ready to be opened again cheaply."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from fressdet.detections import Detections
from fressdet.raster.bands import BandChoice
from fressdet.raster.image import Image
from fressdet.raster.opening import open_source


@dataclass(frozen=True)
class Sample:
    files: tuple[Path, ...]  # several when the bands are in separate files
    choice: BandChoice
    rows: int
    cols: int
    truth: Detections  # in the file's pixels
    axes: str | None = None

    @contextmanager
    def open(self, zoom: float = 1.0) -> Iterator[Image]:
        with closing(open_source(self.files, self.axes)) as source:
            yield Image(source, self.choice, zoom)

"""One layer for several inputs. Each input's rows are made as it ends, so that its fault cannot stop the others."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fressdet.batch.destination import Destination, Result
from fressdet.detections import Detections
from fressdet.errors import InputError
from fressdet.outputs.features import feature_batches
from fressdet.outputs.layer import Layer
from fressdet.outputs.spool import Spool
from fressdet.outputs.writing import as_result
from fressdet.raster.sources.source import Source
from fressdet.record import Record, Searched


class Part(NamedTuple):
    """All that the layer needs of one input, so that a job of thousands need not hold their plans."""

    places: list[int]  # of its rows in the spool
    searched: Searched
    warnings: Sequence[str]


class MergedLayer:
    def __init__(self, destination: Destination) -> None:
        self.parts: list[Part] = []
        self._destination, self._spool = destination, Spool(destination.path)
        self._first: Result  # gives the layer its CRS
        self._no_rows: int  # the place of an empty batch, which gives an empty layer its columns

    def part_of(self, result: Result) -> Part:
        """Make an input's rows. They are written only if the part is put among `parts`."""
        if not self.parts:
            self._first = result
        self._check_fits(result.source)
        places = []
        for batch in feature_batches(_with_sources(result), self._destination.crs_of(self._first.source)):
            if len(batch.shapes):
                places.append(self._spool.store(batch))
            elif not self.parts:
                self._no_rows = self._spool.store(batch)
        return Part(places, result.searched(), result.joined.warnings)

    def write(self, record: Record) -> str | None:
        """Returns a warning if someone's own work had to be moved aside."""
        places = [place for part in self.parts for place in part.places] or [self._no_rows]
        warnings = [warning for part in self.parts for warning in part.warnings]
        crs = self._destination.crs_of(self._first.source)
        rows = Layer(crs, lambda: self._spool.load(places), members={"warnings": warnings})
        return self._destination.write_layer(as_result(rows, self._destination.form, record), self._first.item)

    def close(self) -> None:
        self._spool.close()

    def _check_fits(self, source: Source) -> None:
        """One layer cannot hold both pixels and places."""
        first = self._first.source
        own, layer = (self._destination.crs_of(each) is None for each in (source, first))
        if own != layer:
            raise InputError(
                f"{source.name}: has {'no' if own else 'a'} georeference, unlike {first.name} in the same layer; "
                "use --pixel-coords, or a folder as --out"
            )


def _with_sources(result: Result) -> Iterator[Detections]:
    """Yield the boxes. Those that name no `source` of their own get their input's."""
    yield Detections().with_columns(source="")  # so that an empty layer has the column too
    for found in result.joined.batches():
        yield found if "source" in found.columns else found.with_columns(source=result.item.name)

"""From a dataset file to the labelled images of one split."""

import glob
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from fressdet.data.dataset_file import Dataset
from fressdet.data.labels.collector import Collector
from fressdet.data.labels.finding import FOLDERS, LabelFinder
from fressdet.data.labels.text import lines_of
from fressdet.data.sample import Sample
from fressdet.errors import InputError
from fressdet.raster.bands import choose_bands
from fressdet.raster.listing import images_in, with_companions, without_companions
from fressdet.raster.opening import open_source
from fressdet.spelling import Spelling, spelled_as


@dataclass
class Split:
    name: str
    samples: list[Sample] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # every bad file and line
    guessed_axes: set[str] = field(default_factory=set)
    unlabelled: int = 0

    def warnings(self) -> list[str]:
        """Normalised labels fit a transposed image too, so nothing else would show a wrong order."""
        return [
            f"warning: the .npy files of {self.name} were taken as {order}; state the order with axes in the dataset "
            "file (the authors' arrays are band,col,row)"
            for order in sorted(self.guessed_axes)
        ]

    def require_sound(self) -> None:
        if self.problems:
            more = len(self.problems) - 1
            raise InputError(self.problems[0] + (f" (and {more} more in {self.name})" if more else ""))


def read_split(dataset: Dataset, name: str, band_count: int | None = None) -> Split:
    """Without a count from the caller or the file, the first image sets it."""
    if name not in dataset.splits:
        raise InputError(f"{dataset.file}: has no {name} split; add '{name}: FOLDER'")
    keys = dict(_images(dataset, name))
    finder, split = LabelFinder(dataset.labels.get(name)), Split(name)
    band_count = band_count or dataset.channels
    for image in without_companions(list(keys), dataset.companions):
        try:
            files = with_companions(image, dataset.companions)
            with spelled_as(Spelling.DATASET), closing(open_source(files, dataset.axes)) as source:
                choice = choose_bands(source, band_count, dataset.bands, merge_grey=True)
                collector = Collector(dataset.rules, source.rows, source.cols)
                split.unlabelled += not finder.read(Path(image), keys[image], source, collector)
        except InputError as error:
            split.problems.append(str(error))
            continue
        band_count = len(choice.data)
        split.problems += collector.problems
        split.guessed_axes |= {part.guessed_axes for part in source.parts() if part.guessed_axes}
        truth = collector.detections()
        split.samples.append(Sample(tuple(map(Path, files)), choice, source.rows, source.cols, truth, dataset.axes))
    if split.unlabelled == len(split.samples) and not split.problems:
        raise InputError(
            f"{dataset.file}: no image of {name} has labels; put them in a folder called {' or '.join(FOLDERS)} "
            "beside the images' folder, or give their place as labels"
        )
    return split


def _images(dataset: Dataset, split: str) -> Iterator[tuple[str, str]]:
    """Each image's path, and its name in label files."""
    for entry in dataset.splits[split]:
        path = dataset.root / entry
        if not path.exists() and entry.startswith("../"):  # as Roboflow writes it
            path = dataset.root / entry.removeprefix("../")
        if path.is_file() and path.suffix.lower() == ".txt":
            found = [_listed(dataset, path, line) for _, line in lines_of(path)]
        else:
            matches = (
                [path]
                if path.exists()
                else sorted(dataset.root / match for match in glob.glob(entry, root_dir=dataset.root, recursive=True))
            )
            images = [image for match in matches for image in (images_in(match) if match.is_dir() else [match])]
            found = [(str(image), _key(dataset, image)) for image in images]
        if not found:
            raise InputError(f"{dataset.file}: {split} names {path}, which holds no images; correct {split} or path")
        yield from found


def _listed(dataset: Dataset, listing: Path, line: str) -> tuple[str, str]:
    if dataset.image_pattern:
        return str(dataset.root / dataset.image_pattern.replace("{}", line)), line
    image = (listing.parent if line.startswith("./") else dataset.root) / line.replace("\\", "/")
    return str(image), image.stem


def _key(dataset: Dataset, image: Path) -> str:
    before, marker, after = Path(dataset.image_pattern or "").name.partition("{}")
    matches = marker and image.name.startswith(before) and image.name.endswith(after)
    return image.name.removeprefix(before).removesuffix(after) if matches else image.stem

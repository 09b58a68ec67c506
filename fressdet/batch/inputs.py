"""From the command line's files, folders and globs to a list of images with distinct names."""

import glob
import hashlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fressdet.errors import InputError, UsageError
from fressdet.raster.paths import is_searched, search, without_companions, without_sidecars

PREVIEW_SUFFIX = ".preview.png"


class Input(NamedTuple):
    files: tuple[str, ...]  # several when stacked as bands
    stem: str  # of its outputs: relative, and unique in the job whatever the case

    @property
    def name(self) -> str:
        return " + ".join(self.files) or "the mosaic"

    @property
    def is_mosaic(self) -> bool:
        return not self.files


MOSAIC = Input((), "mosaic")  # stands for all the inputs together


class Expansion(NamedTuple):
    inputs: list[Input]
    failures: list[InputError]  # arguments that gave no input
    skipped: list[Path]  # files in the folders that may be images


def expand(arguments: Sequence[str], stack: bool, companions: Sequence[str]) -> Expansion:
    if stack and companions:
        raise UsageError("--stack and --companion both say which files go together; give one")
    found: dict[str, tuple[str, Path]] = {}
    failures, skipped = [], list[Path]()
    for argument in arguments:
        matches = _matches(argument, skipped)
        if not matches:
            failures.append(InputError(f"{argument}: holds no images; check the path, or name the files themselves"))
        for location, relative in matches:
            found.setdefault(os.path.abspath(location) if os.path.exists(location) else location, (location, relative))
    skipped = [path for path in skipped if os.path.abspath(path) not in found]
    relatives = dict(found.values())
    locations = without_companions(without_sidecars(list(relatives)), companions)
    if stack:
        return Expansion([] if failures else [Input(tuple(locations), relatives[locations[0]].stem)], failures, skipped)
    stems = _distinct(locations, [relatives[location] for location in locations])
    return Expansion(
        [Input((location,), stem) for location, stem in zip(locations, stems, strict=True)], failures, skipped
    )


def _matches(argument: str, skipped: list[Path]) -> list[tuple[str, Path]]:
    """Each file, and its path within the folder that was named. What a folder's search passes over joins `skipped`."""
    is_pattern = not os.path.exists(argument) and glob.has_magic(argument) and not re.match(r"/vsi|\w+://", argument)
    matches = []
    for match in sorted(glob.glob(argument, recursive=True)) if is_pattern else [argument]:
        if is_searched(Path(match)):
            found = search(Path(match))
            matches += [
                (str(path), path.relative_to(match) if path != Path(match) else Path("image")) for path in found.images
            ]
            skipped += found.skipped
        else:  # an address may carry a query, which makes no file name
            name = (
                Path(match).name
                if os.path.exists(match)
                else re.sub(r"[^\w. -]", "_", PurePosixPath(match.partition("?")[0]).name)
            )
            matches.append((match, Path(name.strip(".") or "image")))
    return [
        (location, name) for location, name in matches if location == argument or not location.endswith(PREVIEW_SUFFIX)
    ]


def _distinct(locations: Sequence[str], relatives: Sequence[Path]) -> list[str]:
    """Inputs that would share an output add their extension, else their folder, else a hash of their path."""
    stems = [str(relative.with_suffix("")) for relative in relatives]
    for attempt in range(3):
        counts = Counter(stem.casefold() for stem in stems)
        for index, (location, relative) in enumerate(zip(locations, relatives, strict=True)):
            if counts[stems[index].casefold()] > 1:
                whole = Path(os.path.abspath(location))
                mark = hashlib.sha256(os.fsencode(whole)).hexdigest()[:8]
                options = relative.name, f"{whole.parent.name}_{relative.stem}", f"{relative.stem}_{mark}"
                stems[index] = str(relative.with_name(options[attempt]))
    return stems

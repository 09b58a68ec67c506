"""Reads and checks the dataset YAML. It takes the Ultralytics keys, and a few more."""

import math
import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from fressdet.data.labels.rules import LabelRules, plain_name
from fressdet.data.recipe import Recipe, parse_recipe
from fressdet.errors import InputError, first_line
from fressdet.files import read_text
from fressdet.raster.axes import AXIS_ORDERS

FORMAT_VERSION = 2
SPLITS = ("train", "val", "test")

_KEY_TYPES: dict[str, tuple[type, ...]] = {
    "train": (str, list), "val": (str, list, float), "test": (str, list),
    "path": (str,), "names": (list, dict), "nc": (int,), "channels": (int,), "download": (str,),
    "description": (str,), "images": (str,), "labels": (str, dict), "format": (str,), "aliases": (dict,),
    "bands": (list,), "band_names": (list,), "axes": (str,), "companions": (list,),
    "point_size": (int, float), "point_radius": (str,), "recipe": (dict,), "version": (int,),
    "reflectance": (int, float), "class_field": (str,), "area": (str, dict), "ignore": (list, str),
    "nodata": (int, float),
}  # fmt: skip
_TYPE_NAMES = {str: "text", list: "a list", dict: "a mapping", int: "a whole number", float: "a decimal number"}


@dataclass(frozen=True)
class Dataset:
    file: Path
    root: Path
    splits: dict[str, list[str]]
    rules: LabelRules
    recipe: Recipe | None  # None leaves it to be chosen from the data
    seed: int
    holdout: float | None  # the share of the training ground that `val` asks for
    labels: dict[str, Path]  # by split
    areas: dict[str, Path]  # by split
    image_pattern: str | None
    channels: int | None
    bands: list[int | str] | None
    band_names: list[str] | None
    axes: str | None
    nodata: float | None
    companions: list[str]
    point_radius: tuple[float, str] | None  # with its unit, m or px
    description: str
    reflectance: float | None  # the value that means full reflectance

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.rules.classes)


class _Loader(yaml.SafeLoader):
    """A class may be called `no` or `off`, which YAML 1.1 would read as false."""


_Loader.add_constructor(
    "tag:yaml.org,2002:bool", lambda _, node: {"true": True, "false": False}.get(node.value.lower(), node.value)
)


def load_dataset(file: Path) -> Dataset:
    keys = _read_keys(file)
    root = file.parent / _expanded(keys.get("path", "."), file)
    if not root.is_dir() and Path(keys.get("path", ".")).is_dir():  # Ultralytics counts from the working folder
        root = Path(keys["path"])
    if not root.is_dir():
        raise InputError(f"{file}: its path {root} is not a folder; correct path")
    root = Path(os.path.abspath(root))
    holdout = keys.pop("val") if isinstance(keys.get("val"), float) else None
    if holdout is not None and not 0 < holdout < 1:
        raise InputError(f"{file}: val is {holdout}; give a share between 0 and 1, such as 0.2, or a folder")
    splits = {name: _as_list(keys[name]) for name in SPLITS if name in keys}
    recipe = parse_recipe(keys["recipe"], str(file)) if "recipe" in keys else None
    for key, choices in (("format", ("vedai",)), ("axes", AXIS_ORDERS)):
        if keys.get(key, choices[0]) not in choices:
            raise InputError(f"{file}: {key} is {keys[key]!r}; give {' or '.join(choices)}, or leave it out")
    for key in ("point_size", "channels", "reflectance"):
        if not 0 < keys.get(key, 1) < math.inf:
            raise InputError(f"{file}: {key} is {keys[key]}; give a number above 0")
    return Dataset(
        file=file,
        root=root,
        splits={name: [_expanded(str(entry), file) for entry in entries] for name, entries in splits.items()},
        rules=_rules(keys, file),
        recipe=recipe,
        seed=recipe.seed if recipe else Recipe.seed,
        holdout=holdout,
        labels=_by_split(keys.get("labels", {}), splits, root, file),
        areas=_areas(keys.get("area", {}), splits, root, file),
        image_pattern=keys.get("images"),
        channels=keys.get("channels"),
        bands=keys.get("bands"),
        band_names=[str(name) for name in keys.get("band_names", ())] or None,
        axes=keys.get("axes"),
        nodata=keys.get("nodata"),
        companions=[str(rule) for rule in keys.get("companions", ())],
        point_radius=_radius(keys.get("point_radius"), file),
        description=keys.get("description", ""),
        reflectance=keys.get("reflectance"),
    )


def _read_keys(file: Path) -> dict[str, Any]:
    try:
        document = yaml.load(read_text(file), _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{file}:{line}: is not YAML ({error.problem}); check its indentation and quotes") from error
    except yaml.YAMLError as error:
        raise InputError(f"{file}: is not YAML ({first_line(error)}); save it as plain text") from error
    if not isinstance(document, dict):
        raise InputError(f"{file}: is not a dataset file; expected the keys train, val and names")
    keys = {key: value for key, value in document.items() if value is not None and key != "roboflow"}
    if "recipe" in document:  # even an empty one asks for the paper's settings
        keys.setdefault("recipe", {})
    if isinstance(version := keys.get("version"), int) and version > FORMAT_VERSION:
        raise InputError(
            f"{file}: has version {version}, and this release reads up to {FORMAT_VERSION}; upgrade FressDet"
        )
    for key, value in keys.items():
        if key not in _KEY_TYPES:
            raise InputError(f"{file}: has the unknown key {key!r}; choose from {', '.join(_KEY_TYPES)}")
        if not isinstance(value, _KEY_TYPES[key]):
            expected = " or ".join(_TYPE_NAMES[kind] for kind in _KEY_TYPES[key])
            raise InputError(f"{file}: {key} is {value!r}; expected {expected}")
    return keys


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _by_split(places: str | dict[str, Any], splits: Collection[str], root: Path, file: Path) -> dict[str, Path]:
    if isinstance(places, str):
        places = {name: places.replace("{split}", name) for name in splits}
    return {name: root / _expanded(str(place), file) for name, place in places.items()}


def _areas(places: str | dict[str, Any], splits: Collection[str], root: Path, file: Path) -> dict[str, Path]:
    areas = _by_split(places, splits, root, file)
    if unknown := [name for name in areas if name not in splits]:
        raise InputError(f"{file}: area is given for {unknown[0]!r}, which names no images; use {' or '.join(splits)}")
    return areas


def _rules(keys: dict[str, Any], file: Path) -> LabelRules:
    return LabelRules(
        classes=_class_names(keys, file),
        aliases={plain_name(old): None if new is None else str(new) for old, new in keys.get("aliases", {}).items()},
        point_size=keys.get("point_size"),
        vedai="format" in keys,
        ignore=[plain_name(name) for name in _as_list(keys.get("ignore", []))],
        class_field=keys.get("class_field"),
    )


def _expanded(text: str, file: Path) -> str:
    expanded = os.path.expanduser(os.path.expandvars(text))
    if unset := re.search(r"\$\{(\w+)\}", expanded):
        raise InputError(f"{file}: uses the variable {unset[1]}, which is not set; set it to the data's folder")
    return expanded.replace("\\", "/")


def _class_names(keys: dict[str, Any], file: Path) -> tuple[str, ...]:
    names = keys.get("names") or list(range(keys.get("nc", 0)))
    if isinstance(names, dict):
        by_id = {str(key): name for key, name in names.items()}
        if by_id.keys() != set(map(str, range(len(names)))):
            raise InputError(f"{file}: names has the ids {', '.join(by_id)}; number the classes from 0 with no gaps")
        names = [by_id[str(index)] for index in range(len(names))]
    if not names or len(set(map(plain_name, names))) < len(names) or keys.get("nc", len(names)) != len(names):
        raise InputError(f"{file}: names is {names}; list each class once, as many as nc if that is given")
    return tuple(map(str, names))


def _radius(text: str | None, file: Path) -> tuple[float, str] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?)\s*(m|px)", text.strip())):
        raise InputError(f"{file}: point_radius is {text!r}; give a length such as '6 m' or '10 px'")
    return float(match[1]), match[2]

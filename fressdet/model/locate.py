"""From what a user calls a model to its file, and from a file to its checkpoint."""

import os
from pathlib import Path

from fressdet.errors import ModelError
from fressdet.model.checkpoint import Checkpoint, load_checkpoint
from fressdet.model.release import load_release

BUNDLED = ("demo", "demo-small", "ships", "thermal", "trees", "vessels")
_RESERVED = ("demo", "ships", "trees")  # this cannot grow: a user's own run may have any other name
ONNX_SUFFIX = ".onnx"
ENGINE_SUFFIXES = (".engine", ".plan")
_CHECKPOINT_SUFFIXES = (".safetensors", ".pt", ".pth")

Model = str | os.PathLike[str]


def bundled_file(name: str) -> Path:
    return Path(__file__).parent.parent / "bundled" / f"{name}.safetensors"


def is_bundled(model: Model) -> bool:
    """A reserved name wins over a model file or run folder of that name, which `./name` still reaches. Others yield."""
    path = Path(model)
    return model in _RESERVED or (str(path) in BUNDLED and not (path.is_file() or _is_run(path)))


def _is_run(path: Path) -> bool:
    return os.path.isfile(path / "best.safetensors")


def locate(model: Model) -> Path:
    path = Path(model)
    if is_bundled(model):
        return bundled_file(str(path))
    if _is_run(path):
        return path / "best.safetensors"
    if not path.is_file():
        raise ModelError(
            f"{path}: no such model; give a model file, a training run's folder, or one of {', '.join(BUNDLED)}"
        )
    return path


def is_engine(path: Path) -> bool:
    return path.suffix.lower() in ENGINE_SUFFIXES


def is_exported(path: Path) -> bool:
    return is_engine(path) or path.suffix.lower() == ONNX_SUFFIX


def names_a_model(text: str) -> bool:
    path = Path(text)
    return is_bundled(text) or is_exported(path) or path.suffix.lower() in _CHECKPOINT_SUFFIXES or _is_run(path)


def read_model_file(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}; check the path and its permissions") from error


def open_checkpoint(model: Model) -> Checkpoint:
    """Ours, or the authors'."""
    path = locate(model)
    if is_exported(path):
        raise ModelError(f"{path}: is an exported model; give the checkpoint that it was made from")
    is_archive = read_model_file(path, 4) == b"PK\x03\x04"
    return load_release(path) if is_archive else load_checkpoint(path)

"""From what a user calls a model to its file, and from a file to its checkpoint."""

import os
from pathlib import Path

from fressdet.errors import ModelError
from fressdet.model.checkpoint import Checkpoint, load_checkpoint
from fressdet.model.release import load_release

BUNDLED = ("demo", "demo-small", "ships", "trees")
ONNX_SUFFIX = ".onnx"
ENGINE_SUFFIXES = (".engine", ".plan")
_CHECKPOINT_SUFFIXES = (".safetensors", ".pt", ".pth")

Model = str | os.PathLike[str]


def locate(model: Model) -> Path:
    """A bundled name wins over a file of that name, which `./name` still reaches."""
    if model in BUNDLED:
        return Path(__file__).parent.parent / "bundled" / f"{model}.safetensors"
    path = Path(model)
    if path.is_dir() and (path / "best.safetensors").is_file():
        return path / "best.safetensors"
    if not path.is_file():
        if str(path) in BUNDLED:
            return locate(str(path))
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
    return (
        text in BUNDLED
        or is_exported(path)
        or path.suffix.lower() in _CHECKPOINT_SUFFIXES
        or os.path.isfile(path / "best.safetensors")
    )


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

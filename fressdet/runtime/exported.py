"""What an exported file promises, for its writer and its readers."""

from fressdet.errors import ModelError
from fressdet.model.spec import METADATA_KEY, ModelSpec, read_header
from fressdet.runtime.protobuf import fields, texts

FORMAT_VERSION = 2
DOMAIN = "ai.fressdet"
IMAGE_INPUT = "image"
THRESHOLD_INPUT = "threshold"

_MODEL_METADATA, _ENTRY_KEY, _ENTRY_VALUE = 14, 1, 2  # field numbers in onnx.proto


def read_onnx_header(model: bytes, name: str) -> tuple[ModelSpec, bool]:
    """Return the spec, and whether the graph is the fused one that the native ops run."""
    try:
        entries = [field.value for field in fields(model) if field.number == _MODEL_METADATA]
        ours = [entry for entry in entries if texts(entry, _ENTRY_KEY) == [METADATA_KEY]]
        text = "".join(texts(ours[0], _ENTRY_VALUE)) if ours else None
    except ValueError as error:
        raise ModelError(f"{name}: not a whole ONNX file ({error}); export it again with fressdet-export") from error
    spec, header = read_header(text, FORMAT_VERSION, name)
    return spec, header.get("form") == "fused"

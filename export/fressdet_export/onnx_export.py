"""A checkpoint to a checked ONNX model."""

from collections.abc import Sequence

from fressdet import native
from fressdet.errors import ModelError
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.locate import open_checkpoint
from fressdet.runtime.onnx_runner import OnnxRunner
from fressdet_export.graph import Form, build_model
from fressdet_export.parity import FLOAT16, FLOAT32, Case, Parity, check_parity


def open_exportable(model: str) -> Checkpoint:
    checkpoint = open_checkpoint(model)
    if variations := checkpoint.spec.architecture.variations:
        named = ",".join(f"{key}={value}" for key, value in variations.items())
        raise ModelError(
            f"{model}: the variant {named} does not export; detect with the checkpoint itself, which runs in PyTorch"
        )
    return checkpoint


def export_onnx(
    checkpoint: Checkpoint, name: str, cases: Sequence[Case], form: Form = Form.FUSED, half: bool = False
) -> tuple[bytes, dict[str, Parity]]:
    """The file's bytes, and how it matched with the function bodies and with the native ops."""
    model = build_model(checkpoint, form, half).SerializeToString()
    builds = dict.fromkeys([native.STOCK] if half else [native.STOCK, native.default_build()])
    tolerance = FLOAT16 if half else FLOAT32
    return model, {build: check_parity(OnnxRunner(model, name, build), cases, tolerance, name) for build in builds}

"""Scores a checkpoint during a run."""

from dataclasses import replace

import torch

from fressdet import native
from fressdet.evaluation.predict import predict
from fressdet.evaluation.report import Evaluation, evaluate
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.runner import Runner
from fressdet.runtime.onnx_runner import OnnxRunner
from fressdet.training.plan import Plan
from fressdet.training.start import threshold_for
from fressdet.variants.build import build_network
from fressdet_export.graph import build_model


def validate(
    checkpoint: Checkpoint, plan: Plan, device: torch.device, keep_confidence: bool = False
) -> tuple[ModelSpec, dict[str, float]]:
    """Return the checkpoint's spec with its figures and its threshold, and a row of those for the log."""
    spec, runner = checkpoint.spec, runner_of(checkpoint, device)
    pairs = [predict(runner, sample) for sample in plan.val]
    evaluation = evaluate(plan.dataset, plan.val, pairs, spec.classes)
    confidence = spec.confidence if keep_confidence else _threshold(evaluation, spec, plan.start)
    figures = evaluation.summary(confidence)
    if plan.kept:  # the threshold of the kept classes stays
        own = {spec.classes[class_id]: confidence for class_id in evaluation.scored}
        before = spec.defaults.get("conf", {})
        before = before if isinstance(before, dict) else dict.fromkeys(spec.classes, before)
        spec = replace(spec, defaults=spec.defaults | {"conf": before | own})
    else:
        spec = replace(spec, confidence=confidence)
    validation = {key: round(value, 4) for key, value in figures.items()}
    return replace(spec, validation=validation), figures | {"confidence": confidence}


def _threshold(evaluation: Evaluation, spec: ModelSpec, start: Checkpoint | None) -> float:
    """The start's stays unless another is clearly better, since the best on a few objects is mostly the luckiest."""
    best = float(f"{evaluation.deciding.best_confidence() or ModelSpec.confidence:.3g}")
    usual = threshold_for([spec.classes[class_id] for class_id in evaluation.scored], start.spec) if start else None
    return best if usual is None or evaluation.deciding.is_clearly_better(best, usual) else usual


def runner_of(checkpoint: Checkpoint, device: torch.device) -> Runner:
    """On a CPU the native ops are several times quicker than PyTorch, and need far less memory."""
    if device.type != "cpu" or checkpoint.spec.architecture.variations or not native.available():
        return build_network(checkpoint.spec, checkpoint.weights).to(device).eval()
    model = build_model(checkpoint).SerializeToString()
    return OnnxRunner(model, "the run's model", native.default_build(), torch.get_num_threads())

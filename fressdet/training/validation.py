"""Scores a checkpoint during a run."""

from dataclasses import replace

import torch

from fressdet import native
from fressdet.evaluation.predict import predict
from fressdet.evaluation.report import evaluate
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.runner import Runner
from fressdet.runtime.onnx_runner import OnnxRunner
from fressdet.training.plan import Plan
from fressdet.variants.build import build_network
from fressdet_export.graph import build_model


def validate(checkpoint: Checkpoint, plan: Plan, device: torch.device) -> tuple[ModelSpec, dict[str, float]]:
    """Return the figures at the best confidence, and the checkpoint's spec with both recorded."""
    runner = _runner(checkpoint, device)
    pairs = [predict(runner, sample) for sample in plan.val]
    evaluation = evaluate(plan.dataset, plan.val, pairs, checkpoint.spec.classes)
    confidence = float(f"{evaluation.deciding.best_confidence() or ModelSpec.confidence:.3g}")
    figures = evaluation.summary(confidence)
    validation = {key: round(value, 4) for key, value in figures.items()}
    return replace(checkpoint.spec, confidence=confidence, validation=validation), figures | {"confidence": confidence}


def _runner(checkpoint: Checkpoint, device: torch.device) -> Runner:
    """On a CPU the native ops are several times quicker than PyTorch, and need far less memory."""
    if device.type != "cpu" or checkpoint.spec.architecture.variations or not native.available():
        return build_network(checkpoint.spec, checkpoint.weights).to(device).eval()
    model = build_model(checkpoint).SerializeToString()
    return OnnxRunner(model, "the run's model", native.default_build(), torch.get_num_threads())

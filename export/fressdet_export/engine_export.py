"""A checkpoint to a checked TensorRT engine."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fressdet.files import cache_folder
from fressdet.model.checkpoint import Checkpoint
from fressdet.runtime.engine_file import EngineInfo, Profile, digest, write_engine
from fressdet.runtime.gpu import Gpu
from fressdet.runtime.tensorrt_runner import TensorRtRunner
from fressdet_export.engine import build_plan
from fressdet_export.graph import Form, build_model
from fressdet_export.parity import FLOAT16, FLOAT32, Case, Parity, check_parity


@dataclass(frozen=True)
class EngineOptions:
    precision: str = "fp16"
    plugins: bool = True
    profile: Profile = field(default_factory=Profile)
    timing_cache: Path | None = None

    @property
    def form(self) -> Form:
        return Form.PLUGINS if self.plugins else Form.BODIES

    def command(self, model: str, out: Path) -> str:
        words = ["fressdet-export", model, "--engine", self.precision, "--out", str(out)]
        words += ["--max-batch", str(self.profile.batch), "--max-size", str(self.profile.size)]
        return shlex.join(words + ["--no-plugins"] * (not self.plugins))


def export_engine(
    checkpoint: Checkpoint, name: str, cases: Sequence[Case], options: EngineOptions, gpu: Gpu, out: Path
) -> Parity:
    half = options.precision == "fp16"
    if options.plugins:
        from fressdet_trt.plugins import register_plugins

        register_plugins(gpu.capability)
    model = build_model(checkpoint, options.form, half).SerializeToString()
    timing_cache = (
        options.timing_cache or cache_folder() / f"timing-{gpu.tensorrt.__version__}-sm{gpu.capability}.cache"
    )
    with gpu.current():
        plan = build_plan(
            gpu.tensorrt, model, name, len(checkpoint.spec.bands), options.profile, options.plugins, timing_cache
        )
    info = EngineInfo(
        checkpoint.spec,
        options.precision,
        options.plugins,
        options.profile,
        gpu.tensorrt.__version__,
        gpu.name,
        gpu.capability,
        digest(plan),
        options.command(name, out),
    )
    runner = TensorRtRunner(plan, info, str(out), gpu)
    try:
        parity = check_parity(runner, cases, FLOAT16 if half else FLOAT32, name)
    finally:
        runner.close()
    write_engine(out, plan, info)
    return parity

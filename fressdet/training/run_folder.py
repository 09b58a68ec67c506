"""The files of a training run."""

import csv
import io
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fressdet.errors import ModelError, UsageError
from fressdet.files import write_atomically
from fressdet.model.checkpoint import Checkpoint, load_checkpoint
from fressdet.plots import plot_training
from fressdet.training.loss import LOSSES


@dataclass
class RunState:
    """Stored in the last checkpoint's header."""

    minutes: float | None = None
    step: int = 0
    seconds: float = 0.0
    log: list[dict[str, float]] = field(default_factory=list)  # a row for each validation
    loss_sums: list[float] = field(default_factory=lambda: [0.0] * len(LOSSES))  # since the last row
    settings: dict[str, Any] = field(default_factory=dict)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.last, self.best = path / "last.safetensors", path / "best.safetensors"

    def require_unused(self) -> None:
        if self.last.exists() or self.best.exists():
            raise UsageError(f"{self.path}: already holds a run; continue it with --resume, or choose another --out")

    def stored(self, settings: dict[str, Any]) -> tuple[Checkpoint, RunState]:
        checkpoint = load_checkpoint(self.last)
        if not checkpoint.training_state:
            raise ModelError(f"{self.last}: holds no training state; start from it with --from")
        state = RunState(**checkpoint.training_state)
        for key, value in json.loads(json.dumps(settings)).items():
            if state.settings.get(key, value) != value:
                raise UsageError(
                    f"{self.last}: was started with {key} {state.settings[key]}, and now it is {value}; "
                    "restore that, or start a new run with --from"
                )
        return checkpoint, state

    def write_settings(self, state: RunState, **more: Any) -> None:
        document = {**state.settings, "minutes": state.minutes, **more}
        write_atomically(self.path / "settings.json", json.dumps(document, indent=2, default=asdict).encode())

    def write_log(self, rows: list[dict[str, float]]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[-1]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: f"{value:.7g}" for key, value in row.items()} for row in rows)
        write_atomically(self.path / "log.csv", text.getvalue().encode())
        plot_training(rows, self.path / "training.png")

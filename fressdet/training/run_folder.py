"""The files of a training run."""

import csv
import io
import json
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from fressdet.data.recipe import Recipe
from fressdet.errors import ModelError, UsageError
from fressdet.model.checkpoint import Checkpoint, load_checkpoint
from fressdet.plots import plot_training
from fressdet.publishing import write_and_warn
from fressdet.spelling import Spelling, current_spelling, option


@dataclass
class RunState:
    """Stored in the last checkpoint's header."""

    minutes: float | None = None
    epochs: float | None = None  # in place of the recipe's
    step: int = 0
    seconds: float = 0.0
    log: list[dict[str, float]] = field(default_factory=list)  # a row for each validation
    loss_sums: list[float] = field(default_factory=list)  # since the last row
    settings: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(last: Checkpoint) -> "RunState":
        return RunState(**last.training_state or {})

    @property
    def recipe(self) -> Recipe:
        values = {entry.name: self.settings[entry.name] for entry in fields(Recipe) if entry.name in self.settings}
        return replace(Recipe(**values), crops=tuple(values["crops"]))


def _start_option() -> str:
    return option("from" if current_spelling() is Spelling.COMMAND else "start")


def require_same_settings(state: RunState, settings: dict[str, Any], last: Path) -> None:
    for key, value in json.loads(json.dumps(settings)).items():
        if state.settings.get(key, value) != value:
            raise UsageError(
                f"{last}: was started with {key} {state.settings[key]}, and now it is {value}; "
                f"restore that, or start a new run with {_start_option()}"
            )


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.last, self.best = path / "last.safetensors", path / "best.safetensors"

    def require_unused(self) -> None:
        if self.last.exists() or self.best.exists():
            raise UsageError(
                f"{self.path}: already holds a run; continue it with {option('resume', True)}, "
                f"or choose another {option('out')}"
            )

    def resumable(self) -> Checkpoint | None:
        """Return the last checkpoint, or None if no run has started here."""
        if not (self.last.exists() or self.best.exists()):
            return None
        checkpoint = load_checkpoint(self.last) if self.last.exists() else None
        if not (checkpoint and checkpoint.training_state):
            raise ModelError(
                f"{self.path}: holds a model but no training state; "
                f"start from it with {_start_option()} and another {option('out')}"
            )
        return checkpoint

    def write_settings(self, state: RunState, **more: Any) -> None:
        epochs = state.epochs or state.settings["epochs"]
        document = {**state.settings, "epochs": epochs, "minutes": state.minutes, **more}
        write_and_warn(self.path / "settings.json", json.dumps(document, indent=2, default=asdict).encode())

    def write_log(self, rows: list[dict[str, float]]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[-1]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: f"{value:.7g}" for key, value in row.items()} for row in rows)
        write_and_warn(self.path / "log.csv", text.getvalue().encode())
        plot_training(rows, self.path / "training.png")

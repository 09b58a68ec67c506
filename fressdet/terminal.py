"""What the three commands share: results go to stdout, and everything else to stderr."""

import io
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from fressdet.errors import FressDetError, UsageError
from fressdet.spelling import Spelling, spelled_as

MODEL_HELP = (
    "A checkpoint, the authors' .pt, an .onnx, an .engine, or a bundled name: "
    "demo, demo-small, ships, thermal, trees, vessels."
)
ModelOption = Annotated[str, typer.Option("--model", metavar="MODEL", help=MODEL_HELP)]
DeviceOption = Annotated[str | None, typer.Option(help="cpu, cuda or cuda:N. Default: cpu, or cuda for an .engine.")]
_PRECISION_HELP = "float32 (the default); fast, the quickest reduced precision that this CPU has; or bfloat16."
PrecisionOption = Annotated[str | None, typer.Option(help=_PRECISION_HELP)]
ThreadsOption = Annotated[int | None, typer.Option(min=1, help="Default: the cores that this process may use.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_LOG_SECONDS = 30

results = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
messages = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        messages.print(f"warning: {record.getMessage()}")


def application() -> typer.Typer:
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def run(app: typer.Typer) -> None:
    """Run a command, and report our own faults in one line. The exit code is 1 for bad input, and 2 for wrong usage."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        # Windows writes a pipe in its code page, which may lack the letters of a file's or a class's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger("fressdet").handlers = [_Warnings()]
    try:
        with spelled_as(Spelling.COMMAND):
            app()
    except FressDetError as error:
        messages.print(f"error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)


@contextmanager
def progress_bar(done: float = 0.0) -> Iterator[Callable[[float, str], None]]:
    """Give `update(share done, text)`. With no terminal, it prints a line now and then in place of the bar."""
    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("left  {task.description}", markup=False),
    )
    interval = _seconds_between_lines()
    started = logged = time.monotonic()
    with Progress(
        *columns, console=messages, transient=True, disable=not messages.is_terminal, speed_estimate_period=300
    ) as bar:
        task = bar.add_task("", total=1)
        bar.reset(task, completed=done)  # type: ignore[arg-type]

        def update(share: float, text: str) -> None:
            nonlocal logged
            bar.update(task, completed=share, description=text)
            now = time.monotonic()
            if not messages.is_terminal and now - logged > interval and share > done:
                logged = now
                messages.print(
                    f"{share:.0%}, {(now - started) * (1 - share) / (share - done) / 60:.1f} min left: {text}"
                )

        yield update


def _seconds_between_lines() -> float:
    text = os.environ.get("FRESSDET_PROGRESS_SECONDS") or _LOG_SECONDS
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"FRESSDET_PROGRESS_SECONDS must be a number, not {text!r}") from None

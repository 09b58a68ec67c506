"""`fressdet.train`."""

import math
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from fressdet.data.auto_recipe import Machine
from fressdet.data.recipe import check_seed
from fressdet.errors import UsageError
from fressdet.host.extras import require
from fressdet.host.terminal import messages, progress_bar
from fressdet.host.threads import usable_cpus
from fressdet.model.locate import Model
from fressdet.runtime.devices import parse_device
from fressdet.spelling import option
from fressdet.tasks.host import PathLike, keeping_torch_state, keeping_warning_filters, silenced
from fressdet.tasks.preparation import Request, prepare
from fressdet.training.run_folder import RunFolder

if TYPE_CHECKING:
    from fressdet.training.trainer import Trainer


def train(
    data: PathLike,
    out: PathLike,
    *,
    start: Model | None = None,
    add_classes: bool = False,
    minutes: float | None = None,
    epochs: float | None = None,
    arch: str = "",
    seed: int | None = None,
    device: str | None = None,
    threads: int | None = None,
    resume: bool = False,
    check: bool = False,
    quiet: bool = False,
) -> Path:
    """Train a model on labelled imagery, as `fressdet train` does.

    Args:
        data: The dataset file, or the folder of a label tool's export.
        out: The folder for the checkpoints, the log and the plots.
        start: A model to fine-tune: a checkpoint, a run's folder or a bundled name.
        add_classes: Keep those of the start's classes that the labels leave out.
        minutes: Fit the whole schedule into this time.
        epochs: The length of the run, in place of the recipe's.
        arch: A size or a variant of the network, such as "size=small".
        seed: Seeds the weights, the crops and the held-out ground. By default the recipe's, else 0.
        device: "cpu", "cuda" or "cuda:N". By default a GPU, if there is one.
        threads: By default as many as the cores that the process may use.
        resume: Continue the run in `out`, if there is one.
        check: Only check the dataset, and write what was read. This needs no PyTorch.
        quiet: Print no tables and no progress. Warnings go to the `fressdet` logger either way.

    Returns:
        The best checkpoint's path, or with `check` the folder `out`.

    Raises:
        InputError: The dataset file, an image or a label cannot be used.
        UsageError: An argument is wrong, or `out` already holds a run.

    Example:
        >>> best = fressdet.train("harbour.yaml", "runs/harbour", start="ships", minutes=30)
    """
    for name, value in (("minutes", minutes), ("epochs", epochs)):
        if value is not None and not 0 < value < math.inf:
            raise UsageError(f"{option(name)} must be above 0, not {value}")
    if threads is not None and not (isinstance(threads, int) and threads >= 1):
        raise UsageError(f"{option('threads')} must be a whole number from 1 up, not {threads!r}")
    check_seed(seed)
    request = Request(Path(data), Path(out), start, minutes, epochs, arch, seed, check, add_classes)
    with silenced(quiet):
        if check:
            prepare(request, Machine(threads or usable_cpus(), gpu=parse_device(device or "cpu") is not None))
            return request.out
        with keeping_warning_filters():
            require("torch", "train")
            require("matplotlib", "train")
            with keeping_torch_state():
                return _train(request, device, threads, resume)


def _train(request: Request, device: str | None, threads: int | None, resume: bool) -> Path:
    from fressdet.training.distributed import ProcessGroup
    from fressdet.training.trainer import Trainer

    folder = RunFolder(request.out)
    with ExitStack() as stack:
        processes = stack.enter_context(closing(ProcessGroup(device, threads)))
        stack.enter_context(folder.held() if processes.leads else silenced(True))
        if not resume:
            folder.require_unused()
        stored = folder.resumable()
        machine = Machine(threads or usable_cpus(), gpu=processes.device.type == "cuda")
        plan = prepare(request, machine, stored, processes.leads)
        trainer = Trainer(plan, folder, processes, stored)
        _run(trainer)
        if trainer.start_is_best():
            messages.print(
                f"No validation beat the starting model, so {folder.best} has that model's weights. "
                f"The trained ones are in {folder.last.name}."
            )
    return folder.best


def _run(trainer: "Trainer") -> None:
    shown = len(trainer.state.log)
    with progress_bar(trainer.progress()) as update:

        def report(loss: float | None) -> None:
            nonlocal shown
            if loss is not None:
                update(trainer.progress(), f"step {trainer.state.step}, loss {loss:.2f}")
            for row in trainer.state.log[shown:]:
                when = f"step {row['step']}, {row['minutes']:.1f} min" if row["step"] else "the starting model"
                messages.print(
                    f"{when}: validation AP50 {row['ap50']:.1f}, AP {row['ap']:.1f}, F-score {row['f_score']:.3f}"
                )
            shown = len(trainer.state.log)

        trainer.run(report)

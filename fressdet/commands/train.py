"""`fressdet train`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fressdet.errors import InputError, UsageError
from fressdet.extras import require
from fressdet.terminal import messages, progress_bar, results

if TYPE_CHECKING:
    from fressdet.training.trainer import Plan, Trainer


def train(
    data: Annotated[Path, typer.Argument(metavar="DATA.yaml", help="The dataset file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the checkpoints, the log and the plots.")],
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in DIR, if there is one.")] = False,
    start: Annotated[str | None, typer.Option("--from", metavar="CHECKPOINT", help="Fine-tune this model.")] = None,
    minutes: Annotated[float | None, typer.Option(help="Fit the whole schedule into this time.")] = None,
    arch: Annotated[str, typer.Option(metavar="KEY=VALUE,...", help="A variant of the network.")] = "",
    seed: Annotated[int | None, typer.Option(min=0, help="Default: the recipe's, else 0.")] = None,
    device: Annotated[str | None, typer.Option(help="cpu, cuda or cuda:N. Default: cuda if there is one.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Check the dataset, draw the sample sheet, and stop.")] = False,
) -> None:
    """Train a model on labelled imagery."""
    if minutes is not None and not minutes > 0:
        raise UsageError(f"--minutes must be above 0, not {minutes}")
    require("torch", "train")
    require("matplotlib", "train")
    from fressdet.training.run_folder import RunFolder
    from fressdet.training.team import Team
    from fressdet.training.trainer import Trainer

    folder = RunFolder(out)
    if not (resume or check):
        folder.require_unused()
    team = Team(device)
    messages.quiet = not team.leads
    plan = _checked_plan(data, arch, start, seed, out / "samples.png" if team.leads else None)
    if not check:
        _run(Trainer(replace(plan, minutes=minutes), folder, team, resume))
        if team.leads:
            results.print(str(folder.best))
    team.close()


def _checked_plan(data: Path, arch: str, start: str | None, seed: int | None, sheet: Path | None) -> "Plan":
    from fressdet.data.dataset_file import load_dataset
    from fressdet.data.splits import read_split
    from fressdet.model.architecture import Architecture, parse_architecture
    from fressdet.model.locate import open_checkpoint
    from fressdet.training.check import band_table, class_table, write_sample_sheet
    from fressdet.training.crops import CropSampler
    from fressdet.training.trainer import Plan, describe_model

    checkpoint = open_checkpoint(start) if start else None
    architecture = parse_architecture(
        arch, replace(checkpoint.spec.architecture, decoding="exact") if checkpoint else Architecture()
    )
    dataset = load_dataset(data)
    if seed is not None:
        dataset = replace(dataset, recipe=replace(dataset.recipe, seed=seed))
    training = read_split(dataset, "train")
    validation = read_split(dataset, "val", len(training.samples[0].choice.data) if training.samples else None)
    messages.print(class_table([training, validation], dataset.classes))
    for warning in training.warnings():
        messages.print(warning)
    if problems := list(dict.fromkeys(training.problems + validation.problems)):
        messages.print("\n".join(problems))
        raise InputError(f"{data}: has {len(problems)} bad files or lines, listed above; mend or remove them")
    for split in (training, validation):
        if not any(len(sample.truth) for sample in split.samples):
            raise InputError(f"{data}: its {split.name} split has no objects; label some")
    spec = describe_model(dataset, training.samples, architecture)
    messages.print(band_table(spec))
    if sheet:
        write_sample_sheet(CropSampler(training.samples, spec, dataset.recipe), spec, sheet)
        messages.print(f"Sample sheet: {sheet}")
    return Plan(dataset, training.samples, validation.samples, spec, start=checkpoint)


def _run(trainer: "Trainer") -> None:
    shown = len(trainer.state.log)
    with progress_bar(trainer.progress()) as update:

        def report(loss: float) -> None:
            nonlocal shown
            update(trainer.progress(), f"step {trainer.state.step}, loss {loss:.2f}")
            for row in trainer.state.log[shown:]:
                messages.print(
                    f"step {row['step']}, {row['minutes']:.1f} min: validation AP50 {row['ap50']:.1f}, "
                    f"AP {row['ap']:.1f}, F-score {row['f_score']:.3f}"
                )
            shown = len(trainer.state.log)

        trainer.run(report)

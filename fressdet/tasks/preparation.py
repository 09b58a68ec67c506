"""Reads and checks a dataset for a run, and says what it found. It needs no PyTorch."""

from dataclasses import dataclass, replace
from pathlib import Path

from fressdet.data.auto_recipe import Machine, choose_recipe
from fressdet.data.dataset_file import Dataset, load_dataset
from fressdet.data.notes import Notes
from fressdet.data.recipe import Recipe, recipe_text
from fressdet.data.shared_ground import note_shared_ground
from fressdet.data.splits import DatasetReader, Split
from fressdet.errors import InputError
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.locate import Model, open_checkpoint
from fressdet.tasks.host import warn
from fressdet.terminal import messages
from fressdet.training.check import band_table, class_table
from fressdet.training.plan import Plan, choose_architecture, describe_model, fits, note_small_boxes
from fressdet.training.review import review_folder, write_review, write_sample_sheet


@dataclass(frozen=True)
class Request:
    """What the caller of `train` chose."""

    data: Path
    out: Path
    start: Model | None
    minutes: float | None
    epochs: float | None
    arch: str
    seed: int | None
    check: bool


def prepare(request: Request, machine: Machine, resumed: Recipe | None = None, leads: bool = True) -> Plan:
    """Return the plan of a run.

    Args:
        request: The caller's choices.
        machine: What an automatic recipe is chosen for.
        resumed: The recipe of the run that is to be continued.
        leads: Whether this process warns and writes.

    Raises:
        InputError: A file or a line is bad, or there is nothing to train on.
    """
    start = open_checkpoint(request.start) if request.start else None
    architecture = choose_architecture(request.arch, start)
    dataset = load_dataset(request.data)
    given = dataset.recipe or resumed
    dataset = replace(dataset, seed=(given or Recipe).seed if request.seed is None else request.seed)
    reader = DatasetReader(dataset)
    splits = train, val, *_ = _read_splits(dataset, reader, with_test=request.check)
    if leads:
        messages.print(class_table(splits, dataset.classes))
        warn(_warnings(dataset, reader, splits))
    _require_sound(dataset, [train, val])

    recipe = replace(given or _chosen_recipe(request, dataset, splits, machine, start), seed=dataset.seed)
    small = Notes()
    note_small_boxes(dataset, train.samples, recipe.zoom, small)
    spec = describe_model(dataset, recipe, train.samples, architecture)
    plan = Plan(dataset, recipe, train.samples, val.samples, spec, request.minutes, request.epochs, start)
    if leads:
        warn(small.lines())
        messages.print(band_table(spec))
        if dataset.recipe is None:
            device = "GPU" if machine.gpu else "CPU"
            chosen = f"Chosen for this data and a {device}; copy it to the dataset file to change it"
            messages.print(f"{'Kept from the run' if resumed else chosen}:\n{recipe_text(recipe)}")
        write_sample_sheet(plan, request.out / "samples.png")
        messages.print(f"Sample sheet: {request.out / 'samples.png'}")
    if request.check:
        _write_reviews(request.out, reader, splits)
    return plan


def _read_splits(dataset: Dataset, reader: DatasetReader, with_test: bool) -> list[Split]:
    splits = [reader.split("train"), reader.split("val")]
    if with_test and "test" in dataset.splits:
        try:
            splits.append(reader.split("test"))
            splits[-1].require_sound()
        except InputError as error:  # it does not stop a run, and test splits often come without labels
            warn([str(error)])
    return splits


def _warnings(dataset: Dataset, reader: DatasetReader, splits: list[Split]) -> list[str]:
    train, *others = splits
    notes = Notes()
    reader.note_leftovers(notes)
    for split in others:
        note_shared_ground(train.samples, split.samples, split.name, notes)
    trained = {int(class_id) for sample in train.samples for class_id in sample.truth.class_ids}
    for class_id, name in enumerate(dataset.classes):
        if trained and class_id not in trained:
            notes.add("classes with no object in train", name)
    return [line for split in splits for line in split.warnings()] + notes.lines()


def _require_sound(dataset: Dataset, splits: list[Split]) -> None:
    if problems := list(dict.fromkeys(problem for split in splits for problem in split.problems)):
        if len(problems) == 1:
            raise InputError(problems[0])
        messages.print("\n".join(problems))
        raise InputError(f"{dataset.file}: has {len(problems)} bad files or lines to mend; the first is {problems[0]}")
    for split in splits:
        if not split.objects:
            raise InputError(f"{dataset.file}: its {split.name} split has no objects; label some")


def _chosen_recipe(
    request: Request, dataset: Dataset, splits: list[Split], machine: Machine, start: Checkpoint | None
) -> Recipe:
    train, val = splits[0].samples, splits[1].samples
    knows_them = start is not None and fits(start.spec, dataset.classes, len(train[0].choice.data))
    recipe = choose_recipe(train, val, machine, start.spec.zoom if start and knows_them else None)
    # A time limit alone sets the length of the run.
    return replace(recipe, epochs=request.epochs) if request.epochs or request.minutes else recipe


def _write_reviews(out: Path, reader: DatasetReader, splits: list[Split]) -> None:
    folder = review_folder(out, splits, reader.label_folders())
    if folder != out:
        warn([f"{out / 'labels'}: is where the dataset's own labels are looked for, so ours go to {folder}"])
    for split in splits:
        if split.samples:
            write_review(split, folder)
    messages.print(f"The labels as they were read: {folder / 'labels'}, drawn in {folder / 'pictures'}")

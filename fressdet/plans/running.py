"""Takes plans through an executor, several at a time, and lets no bad one stop the others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

from fressdet.detections import Detections, concatenate
from fressdet.errors import InputError, Notice
from fressdet.model.backend import Backend
from fressdet.pipeline.executor import Block, Executor, ThreadExecutor, in_order
from fressdet.pipeline.tile_steps import TileResult
from fressdet.pipeline.tiling import Tile
from fressdet.plans.plan import Piece, Plan, Request, UnexpectedError, blaming
from fressdet.record import Searched


class Store(Protocol):
    """Holds each tile's result until its plan is joined."""

    def tiles_left(self, piece: Piece) -> Sequence[Tile]:
        """Return the piece's tiles that have no result yet, in order."""
        ...

    def add(self, name: str, tile: Tile, result: TileResult) -> None: ...

    def result(self, name: str, tile: Tile) -> TileResult: ...


class _InMemory:
    def __init__(self) -> None:
        self._results: dict[tuple[str, Tile], TileResult] = {}

    def tiles_left(self, piece: Piece) -> Sequence[Tile]:
        return piece.scan.tiles

    def add(self, name: str, tile: Tile, result: TileResult) -> None:
        self._results[name, tile] = result

    def result(self, name: str, tile: Tile) -> TileResult:
        return self._results[name, tile]


@dataclass(eq=False)
class Run:
    """A plan that is under way. Once `run_plans` has yielded it, it has an error or is ready to be joined."""

    name: str
    plan: Plan
    error: InputError | None = None
    share: float = 0.0  # of its work that is done
    open_pieces: list[Piece] = field(default_factory=list)

    def close(self) -> None:
        """Close its files, once no thread is reading them."""
        for source in (self.plan.source, *(piece.scan.image.source for piece in self.open_pieces)):
            source.close()


@dataclass
class _Step:
    """What to do when a block has run."""

    run: Run
    piece: Piece | None = None
    tiles: Sequence[Tile] = ()
    piece_errors: list[InputError] = field(default_factory=list)  # the piece's steps share the list
    share: float = 1.0
    ends_piece: bool = False
    ends_run: bool = False


def run_plans(
    runs: Iterable[Run], executor: Executor, store: Store, on_progress: Callable[[Run], None] = lambda run: None
) -> Iterator[Run]:
    """Yield each run when it has ended, in order. The next ones are already being read by then."""
    steps = (step for run in runs for step in _steps(run, executor, store))
    for step, pending in in_order(executor, ((step, _block(step)) for step in steps)):
        run, piece = step.run, step.piece
        if piece:
            with _noting(piece.name, step.piece_errors.append):
                for tile, result in zip(step.tiles, pending.result(), strict=False):
                    store.add(piece.name, tile, piece.scan.noted(result))
                if step.ends_piece and not step.piece_errors and not run.error:
                    piece.scan.judge(executor.runner, (store.result(piece.name, tile) for tile in piece.scan.tiles))
        if piece and step.ends_piece:
            with _noting(run.name, partial(setattr, run, "error")):
                if step.piece_errors:
                    run.plan.drop(piece, step.piece_errors[0])
                else:
                    run.plan.take(piece, partial(store.result, piece.name))
            run.open_pieces.pop(0).scan.image.source.close()
        run.share = step.share
        on_progress(run)
        if step.ends_run:
            yield run


def run_alone(request: Request, plan: Plan, backend: Backend) -> Detections:
    """Run one plan in this process, and return its boxes, best first. Raises whatever fails it."""
    _refuse_failures(plan)
    executor = ThreadExecutor(backend, callers_source=plan.source)
    with closing(Run(plan.source.name, plan)) as run, closing(executor):
        (run,) = run_plans([run], executor, _InMemory())
    if run.error:
        raise (isinstance(run.error, UnexpectedError) and run.error.__cause__) or run.error
    _refuse_failures(plan)
    joined, source = plan.join(), plan.source
    left_out = (Notice("input_left_out", error) for error in plan.failures.values())
    return replace(
        concatenate(list(joined.batches())).best_first(),
        class_names=backend.spec.classes,
        warnings=(*left_out, *joined.warnings),
        georeference=source.georeference,
        _shape=(source.rows, source.cols),
        _record=request.record(plan.inputs, plan.failures, [Searched(joined.searched(), source.georeference)]),
    )


def _refuse_failures(plan: Plan) -> None:
    if plan.failures and plan.needs_every_input:
        raise InputError(next(iter(plan.failures.values())))


def _block(step: _Step) -> Block | None:
    is_wanted = step.tiles and not step.piece_errors and not step.run.error
    return Block(step.piece.reader, step.tiles) if step.piece and is_wanted else None


def _steps(run: Run, executor: Executor, store: Store) -> Iterator[_Step]:
    """Each step is held back until the next is known, so that the last can be marked."""
    held = None
    with _noting(run.name, partial(setattr, run, "error")):
        for number, piece in enumerate(run.plan.pieces()):
            run.open_pieces.append(piece)
            tiles, errors = store.tiles_left(piece), list[InputError]()
            piece.scan.begin(tiles, executor.wants_one_shape)
            for start in range(0, max(len(tiles), 1), executor.block_size):  # an empty block still ends its piece
                if held:
                    yield held
                stop = min(start + executor.block_size, len(tiles))
                done = 1 - (len(tiles) - stop) / max(len(piece.scan.tiles), 1)
                share = min((number + done) / run.plan.piece_count, 1)
                held = _Step(run, piece, tiles[start:stop], errors, share, ends_piece=stop == len(tiles))
    last = held or _Step(run)
    last.ends_run = True
    yield last


@contextmanager
def _noting(name: str, note: Callable[[InputError], None]) -> Iterator[None]:
    try:
        with blaming(name):
            yield
    except InputError as error:
        note(error)

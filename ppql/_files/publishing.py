"""Writing output whole or not at all."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ppql._base.errors import PpqlError
from ppql._base.types import PathLike

SCRATCH = ".ppql-partial-"
# Statistics and overviews that a GIS keeps beside a raster, and would show for its successor.
_STALE_SIDECARS = ".aux.xml", ".ovr"


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        shown = Path(*(part for part in folder.parts if not part.startswith(SCRATCH)))
        raise PpqlError(
            f"Could not write in {str(shown)!r}: {error.strerror or error}. Choose a folder that "
            "you may write in and that has room, and close any program that holds its files."
        ) from error


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A hidden folder on the same disk, which is deleted afterwards."""
    with _explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=SCRATCH, dir=folder))
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files move into ``folder`` once all of them are written."""
    with scratch_in(folder) as scratch:
        yield scratch
        publish(scratch, folder, {})


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` once it is whole."""
    target = Path(path).expanduser()
    _require_no_folder(target)
    with staging(target.parent) as scratch:
        yield scratch / target.name


def _require_no_folder(target: Path) -> None:
    if target.is_dir():
        raise PpqlError(f"{str(target)!r} is a folder. Give the name of a file to write.")


def publish(scratch: Path, folder: Path, aside: Mapping[Path, Path]) -> None:
    """Move all the files of ``scratch`` into ``folder``, and some old ones ``aside``; or none.

    An error undoes the moves, and an interrupt waits for them. Every old file but one goes before
    a new one comes, so not even a killed process leaves a mixture.
    """
    files = sorted(filter(Path.is_file, scratch.rglob("*")), key=lambda p: (len(p.parts), p))
    moves = [(path, folder / path.relative_to(scratch)) for path in files]
    if not moves:
        return
    with scratch_in(folder) as old:
        for source, target in moves:
            _require_no_folder(target)
            with source.open("rb+") as file:
                os.fsync(file.fileno())
        rasters = [target for _, target in moves if target.suffix.lower() in (".tif", ".tiff")]
        going = [path.with_name(path.name + end) for path in rasters for end in _STALE_SIDECARS]
        going += [*aside.values(), *(target for _, target in moves[1:])]
        steps = [(path, old / str(n)) for n, path in enumerate(going) if os.path.lexists(path)]
        first = moves[0][1]
        with _uninterrupted(), ExitStack() as undo:
            if len(moves) > 1 and first.exists():
                undo.callback(Path(shutil.copy2(first, old / "first")).replace, first)
            for source, target in [*steps, *aside.items(), *moves]:
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
                undo.callback(target.replace, source)
            undo.pop_all()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, and a request to end, until the block is done."""
    is_main = threading.current_thread() is threading.main_thread()
    signals = [
        s for s in (signal.SIGINT, signal.SIGTERM) if is_main and signal.getsignal(s) is not None
    ]
    caught: list[int] = []
    earlier = {s: signal.signal(s, lambda number, _: caught.append(number)) for s in signals}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])

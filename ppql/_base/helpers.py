"""Processes that share a job with this one.

joblib would start a process for every core and leave this one idle. Each takes seconds to import
the libraries, and would unpack the task again for every batch, losing all that it had worked out.
"""

import gc
import os
import pickle
import signal
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import resource_tracker
from types import ModuleType
from typing import Any, TypeVar

from joblib import wrap_non_picklable_objects
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import TerminatedWorkerError

from ppql._base.errors import PpqlError

Batch = TypeVar("Batch")
Result = TypeVar("Result")

# In seconds: how long an idle helper waits for another job.
_PATIENCE = 300
# Batches for each helper, lest it run out while this process is busy with a slow one.
_AHEAD = 4
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
# By the process that started them, their number and the import path; with what was imported.
_idle: dict[tuple[object, ...], tuple[Any, dict[str, object]]] = {}
_hiring = threading.Lock()
# In a helper: the task of the latest job.
_known: dict[uuid.UUID, Callable[[Any], Any]] = {}


class _HelperDiedError(PpqlError, TerminatedWorkerError):
    """It is joblib's error too, for programs that catch that."""


def shared(
    task: Callable[[Batch], Result], batches: Sequence[Batch], helpers: int
) -> Iterator[Result]:
    """``task`` of each batch, as it is done. Whoever is free takes the next, this process too."""
    with ThreadPoolExecutor(helpers, initializer=_hold_ctrl_c) as couriers, _hired(helpers) as pool:
        send = partial(_sent, pool, uuid.uuid4(), _packed(task))
        left, away = deque(batches), dict[Future[Result], Batch]()
        try:
            while left or away:
                while left and len(away) < _AHEAD * helpers:
                    batch = left.popleft()
                    away[couriers.submit(send, _packed(batch))] = batch
                if left:
                    yield task(left.popleft())
                elif (last := next(reversed(away))).cancel():
                    yield task(away.pop(last))
                else:
                    wait(away, return_when=FIRST_COMPLETED)
                for future in [own for own in away if own.done()]:
                    del away[future]
                    yield future.result()
        except TerminatedWorkerError as error:
            raise _HelperDiedError(
                "A worker process was killed, most likely for lack of memory. Lower n_jobs, or "
                "raise cell_size."
            ) from error
        finally:
            couriers.shutdown(wait=False, cancel_futures=True)


def _hold_ctrl_c() -> None:
    """A helper inherits this from the thread that starts it, until it can ignore the signal."""
    if sys.platform != "win32":
        # Its start would lift the block.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def _packed(value: object) -> bytes:
    """Never in another thread, where this one could change the value meanwhile."""
    return pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False))


@contextmanager
def _hired(helpers: int) -> Iterator[Executor]:
    """Those of the last job, if they would run the same code. An error ends them at once."""
    key = os.getpid(), helpers, tuple(sys.path)
    with _hiring:
        pool, imported = _idle.pop(key, (None, {}))
    now = _imported()
    is_stale = any(now.get(name) is not spec for name, spec in imported.items())
    if not pool or is_stale or not _is_alive(pool):
        pool = ProcessPoolExecutor(helpers, timeout=_PATIENCE, initializer=_start, env=_ONE_THREAD)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    with _hiring:
        # A pool that nothing refers to ends its processes.
        _idle.clear()
        _idle[key] = pool, _imported()


def _imported() -> dict[str, object]:
    """Each module's spec, which a reload replaces."""
    # Asking a lazy module for an attribute would load it.
    return {
        name: ModuleType.__getattribute__(own, "__dict__").get("__spec__")
        for name, own in sys.modules.copy().items()
        if issubclass(type(own), ModuleType)
    }


def _start() -> None:
    """A helper leaves Ctrl-C to its parent, and does not outlive that."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    parent = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    gc.disable()


def _is_alive(pool: Executor) -> bool:
    with suppress(BrokenExecutor):
        return pool.submit(bool, 1).result()
    return False


def _sent(pool: Executor, job: uuid.UUID, task: bytes, batch: bytes) -> Any:
    """The task goes along only if the helper turns out to lack it."""
    found = pool.submit(_help, job, batch).result()
    return pool.submit(_help, job, batch, task).result() if found is None else found


def _help(job: uuid.UUID, batch: bytes, task: bytes | None = None) -> Any:
    if task and job not in _known:
        _known.clear()
        _known[job] = pickle.loads(task)
        if not gc.isenabled():
            # The imports are done. They left many objects and no garbage.
            gc.freeze()
            gc.enable()
    return _known[job](pickle.loads(batch)) if job in _known else None

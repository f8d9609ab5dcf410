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
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

from joblib import wrap_non_picklable_objects
from joblib.externals.loky import ProcessPoolExecutor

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


def shared(
    task: Callable[[Batch], list[Result]], batches: Sequence[Batch], helpers: int
) -> Iterator[list[Result]]:
    """``task`` of each batch, in order. Whoever is free takes the next, this process included."""
    with ThreadPoolExecutor(helpers) as couriers, _hired(helpers) as pool:
        send = partial(_sent, pool, uuid.uuid4(), _packed(task))
        left = deque(range(len(batches)))
        away: dict[int, Future[list[Result]]] = {}
        here: dict[int, list[Result]] = {}

        def claimed() -> int | None:
            """Stock the helpers, and take the next batch; or else the last that none has begun."""
            wanted = _AHEAD * helpers - sum(not future.done() for future in away.values())
            for own in [left.popleft() for _ in range(min(wanted, len(left)))]:
                away[own] = couriers.submit(send, _packed(batches[own]))
            if left:
                return left.popleft()
            if away and away[last := max(away)].cancel():
                del away[last]
                return last
            return None

        try:
            for number in range(len(batches)):
                while number not in here and not (number in away and away[number].done()):
                    if (own := claimed()) is None:
                        break
                    here[own] = task(batches[own])
                yield here.pop(number) if number in here else away.pop(number).result()
        finally:
            couriers.shutdown(wait=False, cancel_futures=True)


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

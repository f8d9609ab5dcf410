"""Many independent runs, through joblib, with results that do not depend on the workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from ppql._base.errors import PpqlError
from ppql._base.types import Seed

Item = TypeVar("Item")
Result = TypeVar("Result")

# Enough batches for an even load and a moving bar; few enough that sending the task is cheap.
_BATCHES = 100


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise PpqlError(
            f"rng must be a seed, such as 1, or a NumPy generator, not {rng!r}."
        ) from error


def streams(rng: Seed, count: int) -> list[np.random.Generator]:
    """One independent generator for each run."""
    return generator(rng).spawn(count)


def run_all(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """``task`` of each item, in order. With ``progress=None``, only a terminal gets a bar."""
    return list(run_each(task, items, n_jobs=n_jobs, progress=progress, label=label))


def run_each(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Iterator[Result]:
    """As `run_all`, but giving each result as soon as it is there."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise PpqlError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    size = max(1, len(items) // _BATCHES)
    jobs = (
        joblib.delayed(_run_batch)(task, items[start : start + size])
        for start in range(0, len(items), size)
    )
    # The multiprocessing backend gives its results only once it has them all.
    is_lazy = joblib.parallel.get_active_backend()[0].supports_return_generator
    hidden = None if progress is None else not progress
    with tqdm(total=len(items), desc=label, disable=hidden, leave=False) as bar:
        for batch in joblib.Parallel(n_jobs=n_jobs, return_as="generator" if is_lazy else "list")(
            jobs
        ):
            yield from batch
            bar.update(len(batch))


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's threads slow the small products here, and make sums depend on their number."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@one_blas_thread()
def _run_batch(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [task(item) for item in items]

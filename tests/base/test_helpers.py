import importlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor
from itertools import islice

import pytest

from ppql import PpqlError
from ppql._base.helpers import shared


def counting(folder):
    """A task that tells where it ran and how often. Each of two processes waits for the other."""
    calls = []

    def task(batch):
        calls.append(batch)
        (folder / str(os.getpid())).touch()
        deadline = time.monotonic() + 60
        while len(list(folder.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.01)
        return [(batch, os.getpid(), len(calls))]

    return task


def helper_of(folder):
    folder.mkdir()
    rows = sorted(row for (row,) in shared(counting(folder), range(20), 1))
    assert [row[0] for row in rows] == list(range(20))
    (helper,) = {row[1] for row in rows} - {os.getpid()}
    return helper, [count for _, process, count in rows if process == helper]


def has_ended(process):
    for _ in range(1000):
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return True
        time.sleep(0.01)
    return False


def test_a_helper_keeps_its_task_through_a_job_and_stays_for_the_next(tmp_path):
    (first, counts), (second, again) = (helper_of(tmp_path / name) for name in "ab")
    assert first == second
    for own in counts, again:
        assert own == list(range(1, len(own) + 1))
    assert 1 < len(again) < 20


def test_a_helper_that_was_killed_while_idle_is_replaced(tmp_path):
    first, _ = helper_of(tmp_path / "a")
    os.kill(first, signal.SIGKILL)
    assert has_ended(first)
    assert helper_of(tmp_path / "b")[0] != first


def test_helpers_follow_a_new_import_path_and_a_reloaded_module(tmp_path, monkeypatch):
    def answers(folder):
        folder.mkdir()
        meet, answer = counting(folder), module.answer
        return {found for (found,) in shared(lambda batch: meet(batch) and [answer()], range(9), 1)}

    helper_of(tmp_path / "a")
    (tmp_path / "edited.py").write_text("def answer(): return 1")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("edited")
    assert answers(tmp_path / "b") == {1}
    (tmp_path / "edited.py").write_text("def answer(): return 222")
    importlib.reload(module)
    assert answers(tmp_path / "c") == {222}


def test_a_helper_ends_when_its_parent_is_killed():
    code = (
        "import os, time; from ppql._base.helpers import shared; "
        "list(shared(lambda _: [time.sleep(0.1)], range(4), 1)); os.kill(os.getpid(), 9)"
    )
    # The helper shares the pipes, which stay open for as long as it lives.
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60)
    assert result.returncode == -signal.SIGKILL


def test_a_slow_batch_holds_back_no_other(tmp_path):
    def task(batch):
        deadline = time.monotonic() + 60
        while batch == 0 and not (tmp_path / "go").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return batch

    results = shared(task, range(20), 1)
    assert sorted(islice(results, 19)) == list(range(1, 20))
    (tmp_path / "go").touch()
    assert list(results) == [0]


def test_ctrl_c_does_not_reach_a_helper_that_is_still_starting(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\nif '--pipe' in sys.orig_argv: os.kill(os.getpid(), 2)"
    )
    code = (
        "import os, time; from ppql._base.helpers import shared; "
        "print(len(set(shared(lambda _: time.sleep(0.2) or os.getpid(), range(3), 1))))"
    )
    place = os.environ | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, env=place)
    assert (result.stdout, result.stderr) == (b"2\n", b"")


@pytest.mark.parametrize("fault", ["here", "there", "death"])
def test_an_error_anywhere_is_raised_and_ends_the_helpers(tmp_path, fault):
    (helper, _), here = helper_of(tmp_path / "a"), os.getpid()
    (tmp_path / "b").mkdir()
    meet = counting(tmp_path / "b")

    def task(batch):
        meet(batch)
        if fault == "death" and os.getpid() != here:
            os._exit(1)
        if (os.getpid() == here) == (fault == "here") and fault != "death":
            raise KeyError(fault)
        return [batch]

    with pytest.raises(BrokenExecutor if fault == "death" else KeyError) as raised:
        list(shared(task, range(20), 1))
    assert (fault == "death") == isinstance(raised.value, PpqlError)
    assert has_ended(helper)

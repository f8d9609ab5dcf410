"""Numbered cases of a long study, run in parallel and kept so that it can be resumed."""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import joblib
import pandas as pd
from tqdm.auto import tqdm

import ppql


def make_parser(description: str, runs: int | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help="cases of each kind")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; -1 means all cores")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--keep", type=Path, help="a folder of results by case, to go on from")
    return parser


def _quietly(measure: Callable[..., dict], number: int, seed: int) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppql.PpqlWarning)
        return measure(number, seed)


def results(
    name: str, measure: Callable[..., dict], cases: int, given: argparse.Namespace
) -> pd.DataFrame:
    """``measure(number, seed)`` of each case, less those that are kept from an earlier run."""
    file = given.keep and given.keep / f"{name}_{given.seed}.jsonl"
    if file:
        given.keep.mkdir(parents=True, exist_ok=True)
    rows = list(map(json.loads, file.read_text().splitlines())) if file and file.exists() else []
    jobs = (joblib.delayed(_quietly)(measure, n, given.seed) for n in range(len(rows), cases))
    found = joblib.Parallel(given.jobs, return_as="generator")(jobs)
    for row in tqdm(found, name, cases, initial=min(len(rows), cases), mininterval=1):
        rows.append(row)
        if file:
            with file.open("a") as stream:
                print(json.dumps(row, default=float), file=stream)
    return pd.DataFrame(rows[:cases])

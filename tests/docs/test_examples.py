"""The code in the README, the manual and examples/ runs."""

import io
import json
import re
import runpy
import shlex
import shutil
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import ppql
from ppql._cli.commands import main

ROOT = Path(__file__).parents[2]
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if re.search("```python|```sh\nppql", p.read_text("utf-8"))
]
WRITES = {
    "README.md": ["intensity.tif"],
    "tutorial.md": [
        "intensity.tif",
        "report.html",
        "oak.ppql",
        "effect.pdf",
        "results/report.html",
    ],
    "maps.md": ["local.tif", "aligned.tif", "beyond.tif"],
    "marks.md": ["risk.tif", "oak_share/relative_risk.tif"],
    "time.md": ["nests.tif", "nests.nc", "next_year.tif"],
    "surveys.md": ["presence.tif", "compartments/local_intensity.tif"],
    "demography.md": ["mortality/community.csv"],
    "figures.md": ["figure.pdf"],
    "community.md": ["community/index.html", "maps/sp00.tif"],
    "command-line.md": ["ash/report.html", "all/oak/intensity.tif", "upper.tif", "counts.csv"],
    "covariates.md": ["pH.tif", "covariates/twi.tif"],
    "choosing.md": ["chosen.html"],
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_writes_what_it_says(page, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in re.findall(
        r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            exec(code, names)
        elif code.startswith("ppql"):
            result = CliRunner().invoke(main, shlex.split(code.replace("\\\n", ""))[1:])
            assert result.exit_code == 0, result.output
    pyplot.close("all")
    assert [name for name in WRITES.get(page.name, []) if not Path(name).is_file()] == []


def table_rows(script, *arguments):
    command = [str(ROOT / "examples/validation" / script), *map(str, arguments)]
    with (
        mock.patch.object(sys, "argv", command),
        redirect_stdout(io.StringIO()) as stream,
        warnings.catch_warnings(action="ignore"),
    ):
        runpy.run_path(command[0], run_name="__main__")
    return re.search(r"(^\|.*\n)+", stream.getvalue(), re.MULTILINE)[0].splitlines()[2:]


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("paper_study.py", 16),
        ("coverage_study.py", 26),
        ("kriging_study.py --samples 100", 5),
        ("interval_study.py --only optimum", 3),
        ("map_interval_study.py", 13),
        ("risk_study.py", 7),
        ("lasso_study.py --rules lasso", 2),
        ("smooth_study.py --models smooth bs", 7),
    ],
)
def test_the_studies_print_a_row_for_each_setting(command, settings):
    assert len(table_rows(*command.split(), "--runs", 1, "--jobs", 1)) == settings


def test_the_studies_that_read_or_build_maps_once_run_in_workers(data):
    workers = "--runs", 2, "--jobs", 2
    assert len(table_rows("interval_study.py", "--only", "count", *workers)) == 4
    assert len(table_rows("held_out_study.py", data, "--models", "linear", *workers)) == 2
    assert len(table_rows("map_study.py", data, "--only", "bei", "--alone", *workers)) == 7


def test_the_study_of_time_runs(data):
    once = "time_study.py", data, "--runs", 1, "--jobs", 1, "--only"
    assert len(table_rows(*once, "real", "--kinds", "both")) == 2
    assert len(table_rows(*once, "simulated")) == 6
    assert len(table_rows(*once, "forecast", "--cell-size", 20)) == 2


def test_the_studies_of_edges_marks_and_communities_run(data):
    once = "--runs", 1, "--jobs", 1
    assert len(table_rows("edge_study.py", data, "--only", "habitats", *once)) == 1
    assert len(table_rows("marks_study.py", data, "--only", "planted", "risk", *once)) == 4
    assert len(table_rows("community_study.py", data, "--only", "planted", *once)) == 3


def test_the_study_of_constants_finds_each_private_name(data):
    assert len(table_rows("constants_study.py", data, "--runs", 1, "--jobs", 1)) == 11


def test_the_community_example_writes_its_tables(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", str(data / "scbi")])
    with pytest.warns(UserWarning, match="groups|warnings"):
        runpy.run_path(str(ROOT / "examples/scbi_community.py"))
    pyplot.close("all")
    assert len(Path("community/pairs.csv").read_text().splitlines()) == 1 + 36 * 35 // 2
    assert {"index.html", "slopes.pdf"} <= {path.name for path in Path("community").iterdir()}


def test_the_example_of_neighbours_writes_its_pages(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", str(data / "scbi")])
    with pytest.warns(UserWarning, match="groups|warnings|points"):
        runpy.run_path(str(ROOT / "examples/scbi_neighbours.py"))
    assert "sqrt(own)" in Path("growth/index.html").read_text("utf-8")


def test_the_studies_of_surveys_and_neighbours_run(data):
    once = "--data", data, "--jobs", 1, "--only"
    assert len(table_rows("survey_study.py", *once, "slopes", "--runs", 1)) == 4
    assert len(table_rows("neighbours_study.py", *once, "dispersal", "--runs", 2)) == 1


def test_the_example_of_fires_maps_next_year(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", str(data / "nbfires")])
    runpy.run_path(str(ROOT / "examples/next_year.py"))
    pyplot.close("all")
    assert ppql.read_raster("fires_2004.tif").min() > 0


def test_a_study_that_is_resumed_runs_each_case_once(data, tmp_path):
    study = "forest_study.py", data, "--experiments", "planted", "--jobs", 1
    table_rows(*study, "--runs", 2, "--keep", tmp_path / "kept")
    resumed = table_rows(*study, "--runs", 4, "--keep", tmp_path / "kept")
    assert resumed[-2].startswith("| All | 4 |")
    (kept,) = (tmp_path / "kept").iterdir()
    species = [json.loads(line)["species"] for line in kept.read_text().splitlines()]
    assert species == ["acru", "amar", "astr", "caca"]


def test_the_data_analysis_prints_a_row_for_each_grid_and_taper(demo):
    files = (
        demo / "trees.gpkg",
        "--window",
        demo / "plot.gpkg",
        "--covariates",
        demo / "soil/pH.tif",
    )
    assert len(table_rows("data_analysis.py", *files, "--species", "ash")) == 8


@pytest.mark.parametrize(
    ("script", "written"),
    [("one_species.py", "overview.png"), ("every_species.py", "maps/ash.tif")],
)
def test_the_short_examples_run(script, written, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / script))
    pyplot.close("all")
    assert Path(written).is_file()

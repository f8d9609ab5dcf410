import pandas as pd
import pytest
from click.testing import CliRunner

import ppql
from ppql._cli.commands import main
from tests.fitting import test_neighbours as forests
from tests.fitting import test_surveys as surveys


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(*words):
        result = CliRunner().invoke(main, words)
        assert result.exit_code == 0, result.output
        return pd.read_csv("results/coefficients.csv").set_index("term")["estimate"]

    return invoke


def test_a_survey_and_its_records_are_fitted_as_in_python(run):
    table, records = surveys.sites(surveys.TREES, 300), surveys.trees(0, 300)
    table.to_csv("sites.csv", index=False)
    pd.DataFrame(records.xy, columns=["x", "y"]).to_csv("records.csv", index=False)
    flags = "--response n --area 1 --records records.csv --effort y --formula x --cell-size 2"
    found = run("fit", "sites.csv", "--window", "0,0,40,40", *flags.split())
    sources = [ppql.Survey(table, "n", area=1, window=surveys.PLOT), records]
    expected = ppql.fit("x", sources, effort="y", cell_size=2).params
    assert found.to_dict() == pytest.approx(expected.to_dict(), rel=1e-4)


def test_neighbours_and_a_hypothesis_are_as_in_python(run):
    trees, formula = forests.TREES, "growth ~ sp + own + other"
    trees.marks.assign(x=trees.xy[:, 0], y=trees.xy[:, 1]).to_csv("trees.csv", index=False)
    flags = "--window 0,0,100,100 --neighbours sp --reach 3 --test own=other --cell-size 5"
    found = run("marks", "trees.csv", "--formula", formula, *flags.split())
    fit = ppql.fit_marks(formula, trees, forests.near(), cell_size=5)
    assert found["own"] == pytest.approx(fit.params["own"], rel=1e-4)
    written = pd.read_csv("results/hypotheses.csv")["statistic"][0]
    assert written == pytest.approx(fit.test("own = other").statistic, rel=1e-3)


def test_the_rows_that_are_fitted_need_not_be_the_neighbours(run):
    trees = forests.TREES
    trees.marks.assign(x=trees.xy[:, 0], y=trees.xy[:, 1]).to_csv("trees.csv", index=False)
    words = "marks trees.csv --formula growth~own --window 0,0,100,100 --neighbours sp --reach 3"
    words = [*words.split(), "--where", "dbh < 20", "--no-report"]
    assert "--neighbour-where" in CliRunner().invoke(main, words).output
    fit = ppql.fit_marks("growth ~ own", trees.subset("dbh < 20"), forests.near())
    assert run(*words, "--neighbour-where", "all")["own"] == pytest.approx(fit.params["own"], 1e-4)


def test_a_flag_that_groups_would_not_use_is_refused(run):
    trees = forests.TREES
    trees.marks.assign(x=trees.xy[:, 0], y=trees.xy[:, 1]).to_csv("trees.csv", index=False)
    words = "marks trees.csv --formula growth~dbh --window 0,0,100,100 --by sp --cross-validate"
    assert "takes no --cross-validate" in CliRunner().invoke(main, words.split()).output

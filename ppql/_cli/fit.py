"""``ppql fit`` and ``ppql marks``: read, fit, and write all the results or none."""

import re
import shutil
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import joblib
import pandas as pd

from ppql._analysis import clumping, partition, pooling, species_tables
from ppql._analysis.cross_validation import cross_validate
from ppql._analysis.selection import select_backward, select_lasso
from ppql._analysis.species import Groups
from ppql._analysis.traits import read_traits, traits_of, with_abundance
from ppql._api.fit import fit
from ppql._api.grouping import grouped
from ppql._api.marks import fit_marks
from ppql._api.saving import save
from ppql._api.sharing import marks_in_cells
from ppql._base.notes import Notes, PpqlError
from ppql._base.progress import waiting
from ppql._base.version import versions
from ppql._base.workers import Cores, run_all
from ppql._base.wrapping import unwrap
from ppql._cli import folder, inputs
from ppql._cli.inputs import Flags, picked
from ppql._cli.terminal import for_command, in_flags, say
from ppql._design.formula import quoted
from ppql._design.neighbours import neighbours
from ppql._fitting import tables
from ppql._fitting.estimate import Estimate
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.mark_response import sides
from ppql._fitting.recipes import Options
from ppql._fitting.regression import Regression
from ppql._geo.privacy import shareable, without_places
from ppql._io.files import slugs
from ppql._io.publishing import Output, files_in, scratch_in
from ppql._io.tables import write_table
from ppql._prediction import predicting
from ppql._prediction.in_time import Moments
from ppql._prediction.mark_maps import held_in_words
from ppql._prediction.predicting import MapRequest, mapper_of
from ppql._report import community, page
from ppql._report.summary import blocks_in_words, bullets, scores_as_text, split_notes, summary

_OPTIONS = *(field.name for field in fields(Options)), "weights"
_OF_SCORES = "cross_validate", "future", "folds", "block_size"
_OF_COMMUNITY = "community", "group", "traits", "trait_formula", "distance"
_OF_REPORT = "noun", "diagnostics", "command"
_OF_RUN = "out", "n_jobs", "min_points", "report", "index"
# No group's fit depends on these, so a run that changes them still resumes.
_AFTER_FITTING = *_OF_RUN, *_OF_REPORT, *_OF_SCORES, *_OF_COMMUNITY
_SELECTIONS: dict[str, Callable[[Estimate], Estimate]] = {
    "lasso": partial(select_lasso, criterion="bic", keep=()),
    "backward": partial(select_backward, alpha=0.05),
}
_OF_MARKS = "local_estimate", "local_lower", "local_upper", "relative_risk", "differs"
_FOLDS, _SEED = 5, 0


def run(flags: Flags) -> None:
    flags = _completed(flags)
    with folder.started(flags, _tables_of(flags)) as (pattern, covariates, output):
        apart = {flags["offset"], *re.findall(r"\w+", flags["effort"] or "")}
        terms = (quoted(name) for name in covariates if name not in apart)
        model = flags["formula"] or " + ".join(terms), pattern, covariates
        options: Flags = {"observed": list(flags["observed"]) or None, **_timing(flags)}
        options |= picked(flags, *_OPTIONS)
        size = flags["cell_size"]
        select = _SELECTIONS.get(flags["select"])
        if flags["by"] and (flags["effort"] or flags["records"]):
            raise click.UsageError("--by takes no --effort or --records.")
        if flags["by"] and flags["response"]:
            del options["weights"]
            _run_separately(
                grouped(*model, flags["by"], flags["min_points"], size, options), flags, output
            )
        elif flags["by"]:
            groups = Groups.prepared(*model, flags["by"], flags["min_points"], size, options)
            _check_community(groups, flags)
            _run_each(replace(groups, select=select), flags, output)
        else:
            fitted = unwrap(fit(*model, cell_size=size, effort=flags["effort"], **options))
            with waiting("Fitting"):
                fitted = select(fitted) if select else fitted
            _finish_one(fitted, flags, output)


def run_marks(flags: Flags) -> None:
    sides(flags["formula"])
    among = flags["neighbour_where"]
    if flags["neighbours"] and flags["where"] and not among:
        raise click.UsageError(
            "The rows that --where leaves out may still be neighbours. Say which are, with "
            "--neighbour-where: a condition, or all."
        )
    if (among or flags["neighbour_weights"] or flags["reach"]) and not flags["neighbours"]:
        raise click.UsageError("Give --neighbours, the column that names each point's kind.")
    flags = _completed(flags)
    with folder.started(flags, _tables_of(flags)) as (pattern, covariates, output):
        if flags["neighbours"]:
            others = (
                inputs.read_pattern({**flags, "where": None if among == "all" else among})
                if among
                else pattern
            )
            near = partial(neighbours, others, flags["reach"], weights=flags["neighbour_weights"])
            own, other = (near(by=flags["neighbours"], others=is_rest) for is_rest in (False, True))
            covariates = {"own": own, "other": other} | covariates
        options = picked(flags, "family", "exposure", "method", "blur") | _timing(flags)
        options["reference"], size = list(flags["reference"]) or None, flags["cell_size"]
        model, least = (flags["formula"], pattern, covariates), flags["min_points"]
        if flags["by"]:
            _run_separately(grouped(*model, flags["by"], least, size, options), flags, output)
        else:
            result = fit_marks(*model, cell_size=size, min_points=least, **options)
            _finish_one(unwrap(result), flags, output)


def _tables_of(flags: Flags) -> list[str]:
    names = [*species_tables.TABLES] * flags["community"] + ["hypotheses"] * bool(flags.get("test"))
    return [f"{name}.csv" for name in names]


def _run_separately(groups: Groups, flags: Flags, output: Output) -> None:
    """Groups with frames of their own are quick, so an interrupted run begins again."""
    if unused := [name for name in ("select", "weights", "cross_validate") if flags.get(name)]:
        flag = unused[0].replace("_", "-")
        raise click.UsageError(f"For marks or a survey, --by takes no --{flag}. Leave one out.")
    _check_community(groups, flags)
    output.check(f"{name}/{file}" for name in groups.file_names.values() for file in folder.OF_ONE)
    large, done = (
        groups.with_at_least(groups.min_points),
        folder.Unfinished(output, "separate", groups.file_names),
    )
    fits = groups.collected(dict(groups.fit_in_turn(large, flags["n_jobs"], None)))
    try:
        for group, fitted in fits.estimates.items():
            (out := done.path / groups.file_names[group]).mkdir(parents=True, exist_ok=True)
            write_table(tables.tidy(fitted), out / "coefficients.csv")
            for name in () if fitted.label else _maps_of(fitted):
                Moments(fitted).write(MapRequest(), out / f"{name}.tif", name)
            save(fitted, out / "fit.ppql", flags["save_points"])
        _finish_each(fits, flags, done)
    finally:
        shutil.rmtree(done.path, ignore_errors=True)


def _maps_of(fitted: Regression) -> list[str]:
    more = [name for name in ("smoothed", "local_presence") if name in mapper_of(fitted).variables]
    return ["intensity", "local_intensity", *more]


def _write_tests(test: Callable[[str], Any], flags: Flags, scratch: Path) -> None:
    if hypotheses := flags.get("test"):
        table = pd.DataFrame(
            map(test, hypotheses), pd.Index(hypotheses, name="hypothesis")
        ).reset_index()
        say(f"\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
        write_table(table, scratch / "hypotheses.csv")


def _timing(flags: Flags) -> Flags:
    return {"time": flags["time"] != "none" and flags["time"], "period": flags["period"]}


def _completed(flags: Flags) -> Flags:
    """With what they imply, and the ``command`` that repeats them."""
    is_community = any(flags.get(name) for name in _OF_COMMUNITY) or bool(
        flags["by"] and flags.get("test")
    )
    if is_community and not flags["by"]:
        raise click.UsageError(
            "A community's tables need --by, the column that names each species."
        )
    return (
        {"distance": None, "index": True}
        | flags
        | {
            "community": is_community,
            "n_jobs": flags["n_jobs"] or Cores.AS_NEEDED,
            "cross_validate": any(flags[name] for name in _OF_SCORES),
            "command": inputs.command_line(flags),
        }
    )


def _finish_one(fitted: Estimate | MarkEstimate, flags: Flags, output: Output) -> None:
    """Print the summary. The files replace the last run's once all of them are written."""
    with waiting("Fitting"):
        text = summary(page.describe(fitted), for_command(fitted.notes))
    say(text)
    with scratch_in(output.folder) as scratch:
        scores = _validate(fitted, flags, scratch) if flags["cross_validate"] else None
        _write_tests(fitted.test, flags, scratch)
        _write_fit(fitted, flags, scratch)
        if flags["report"]:
            html = page.report(fitted, flags["where"], scores, **picked(flags, *_OF_REPORT))
            page.write(html, scratch / "report.html")
        folder.replace_results(output, files := files_in(scratch))
    say(f"Wrote {', '.join(files)} in {output.folder}")


def _write_fit(fitted: Estimate | MarkEstimate, flags: Flags, out: Path) -> None:
    """The saved fit comes last, so that it marks the others as whole."""
    if isinstance(fitted, Estimate):
        for name in _maps_of(fitted):
            Moments(fitted).write(MapRequest(), out / f"{name}.tif", name)
    else:
        write_table(tables.terms(fitted), out / "terms.csv")
        text = summary(page.describe(fitted), shareable(fitted.notes))
        (out / "summary.txt").write_text(f"{text}\n", encoding="utf-8")
        if not fitted.model.design.is_bound:
            _write_mark_maps(fitted, flags["hold"], out)
    write_table(tables.tidy(fitted), out / "coefficients.csv")
    if isinstance(fitted, MarkEstimate) and not flags["save_points"]:
        try:
            fitted = marks_in_cells(fitted)
        except PpqlError as error:
            say(f"\n{bullets([in_flags(f'fit.ppql is left out. {error}')])}")
            return
    save(fitted, out / "fit.ppql", flags["save_points"])


def _write_mark_maps(fitted: MarkEstimate, values: dict[str, str], out: Path) -> None:
    """A file's name ends in its class and its part of the window, where there are several."""
    endings, plots = [f"_{name}" for name in slugs(fitted.shown_classes)], len(fitted.schemes)
    if fitted.model.periods:
        mapper, plots = mapper_of(fitted), 0
        moments = Moments(fitted, covariates=inputs.holding(mapper, values))
        for name in (name for name in _OF_MARKS if name in mapper.variables):
            notes = moments.write(MapRequest(), out / f"{name}.tif", name)
    for plot in range(plots):
        mapper, part = mapper_of(fitted, plot), f"_{plot}" if plots > 1 else ""
        request = MapRequest(inputs.holding(mapper, values))
        mesh, surfaces, notes = predicting.on_cells(mapper, request)
        for name in surfaces.keys() & _OF_MARKS:
            for ending, row in zip(endings or [""], surfaces[name], strict=True):
                folder.write_raster(mesh.image(row, name), mesh, out / f"{name}{ending}{part}.tif")
    if held := {**mapper.held_marks, **values}:
        say(f"\nThe maps hold {held_in_words(held)}.")
    for note in for_command(notes):
        say(note)


def _run_each(groups: Groups, flags: Flags, output: Output) -> None:
    """Each group's files are written as it is done, so that an interrupted run can resume."""
    names, large = groups.file_names, groups.with_at_least(groups.min_points)
    output.check(f"{name}/{file}" for name in names.values() for file in folder.OF_ONE)
    done = folder.Unfinished(output, _fingerprint(groups, flags), names)
    results: dict[Hashable, Estimate | str] = {}
    for group in large:
        if earlier := done.fetch(group):
            model = groups.model_of(earlier.model.design.terms)
            results[group] = replace(earlier, model=model, schemes=tuple(groups.schemes[group]))
    if results:
        say(f"Resuming: {len(results)} of {len(large)} fits were done already.\n")
    try:
        todo = [group for group in large if group not in results]
        for group, result in groups.fit_in_turn(todo, flags["n_jobs"], None):
            results[group] = result
            if not isinstance(result, str):
                _write_fit(result, flags, done.path / names[group])
        _finish_each(groups.collected(results), flags, done)
    except (KeyboardInterrupt, BrokenExecutor):
        if any(done.path.glob("*/fit.ppql")):
            click.echo("\nThe finished fits are kept. The same command will resume.", err=True)
        raise


def _fingerprint(groups: Groups, flags: Flags) -> str:
    """Of all that the fits depend on: the data themselves, since their files may change."""
    design, meshes = groups.model.design, groups.model.meshes
    patterns = [scheme.pattern for schemes in groups.schemes.values() for scheme in schemes]
    parts = (
        {name: str(flags[name]) for name in sorted(flags) if name not in _AFTER_FITTING},
        (versions(), design.names, design.basis, design.matrix, groups.model.exposure),
        [(str(m.grid), m.window.geometry.wkb, str(m.window.crs), m.cells) for m in meshes],
        [(p.xy, p.marks is not None and p.marks.to_csv()) for p in patterns],
        (list(map(str, groups.notes)), groups.model.numbers),
    )
    return joblib.hash(parts)[:16]


def _finish_each(fits: Groups, flags: Flags, done: folder.Unfinished) -> None:
    """What covers all the groups is made afresh, so nothing of an interrupted run's is among it."""
    if not fits.estimates:
        reasons = dict.fromkeys(fits.failures.values()) or [f"No point has a {fits.by}."]
        raise PpqlError(f"No group could be fitted. {' '.join(list(reasons)[:3])}")
    table, out = species_tables.tidy(fits), done.output.folder
    by = table.columns[0]
    _say_each(fits, table)
    with scratch_in(out) as scratch:
        scores = _validate_each(fits, by, flags, scratch) if flags["cross_validate"] else {}
        asked = flags["group"] or None, _traits(flags), flags["distance"], flags["trait_formula"]
        whole = species_tables.Overview(fits, *asked)
        if flags["community"]:
            _write_community(whole, scratch)
        if flags.get("test"):
            pooled = whole.pooled or pooling.pool(fits, None, None)
            _write_tests(partial(species_tables.test_of_means, pooled), flags, scratch)
        failures = [(group, without_places(reason)) for group, reason in fits.failures.items()]
        write_table(table, scratch / "coefficients.csv")
        write_table(pd.DataFrame(failures, columns=[by, "reason"]), scratch / "failures.csv")
        done.drop_other_reports(flags["command"])
        if flags["report"]:
            options = picked(flags, *_OF_REPORT)
            community.write_reports(fits, done.path, flags["n_jobs"], None, scores, options)
        if flags["report"] or flags["index"]:
            community.write_index(whole, scratch, flags["report"], flags["command"])
        done.finish(fits.estimates, scratch)
    count = len(fits.estimates)
    say(f"Wrote {count} fits in {out}; failures.csv lists {len(failures)} not fitted.")


def _say_each(fits: Groups, table: pd.DataFrame) -> None:
    """The slopes, and each warning once, after the groups that have it."""
    columns = "points", "method", "joint_p_value", "term", "estimate", "std_error", "p_adjusted"
    shown = table.loc[table["term"] != "Intercept", [table.columns[0], *columns]]
    say(shown.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    warned: dict[str, list[str]] = {}
    for group, fitted in fits.estimates.items():
        for note in dict.fromkeys(split_notes(fitted.notes + fits.notes)["Warnings"]):
            warned.setdefault(note, []).append(str(group))
    count = len(fits.estimates)
    if lines := [f"{'All' if len(g) == count else ', '.join(g)}: {n}" for n, g in warned.items()]:
        say(f"\nWarnings\n{bullets(map(in_flags, lines))}")


def _scores(fitted: Regression, flags: Flags, n_jobs: int) -> tuple[pd.DataFrame, Notes]:
    blocks = flags["folds"] or _FOLDS, flags["block_size"], flags["future"], _SEED
    progress = False if flags.get("by") else None
    table, notes = cross_validate(fitted, *blocks, n_jobs, progress, flags["future"])
    table["block_size"] = table.attrs["block_size"]
    return table, notes


def _scores_or_why_not(fitted: Estimate, flags: Flags) -> tuple[pd.DataFrame | None, Sequence[str]]:
    try:
        return _scores(fitted, flags, 1)
    except PpqlError as error:
        return None, [str(error)]


def _heading(flags: Flags) -> str:
    return f"\nPrediction on held-out {'periods' if flags['future'] else 'blocks'}"


def _validate(fitted: Regression, flags: Flags, scratch: Path) -> pd.DataFrame:
    """Print and write one fit's scores on held-out blocks."""
    table, notes = _scores(fitted, flags, flags["n_jobs"])
    say(f"{_heading(flags)}\n{scores_as_text(table).to_string()}")
    say(bullets([blocks_in_words(fitted, table), *map(in_flags, notes)]))
    write_table(table, scratch / folder.SCORES)
    return table


def _validate_each(fits: Groups, by: str, flags: Flags, scratch: Path) -> dict[Any, pd.DataFrame]:
    """The same for each group. One's failure stops no other."""
    task, items = partial(_scores_or_why_not, flags=flags), list(fits.estimates.values())
    results = run_all(task, items, n_jobs=flags["n_jobs"], progress=None, label="Held out")
    pairs = list(zip(fits.estimates, results, strict=True))
    scores = {group: table for group, (table, _) in pairs if table is not None}
    lines = [f"{group}: {in_flags(note)}" for group, (_, notes) in pairs for note in notes]
    if not scores:
        raise PpqlError(f"No group could be cross-validated. {lines[0]}")
    pooled = pd.DataFrame([table.attrs for table in scores.values()])
    pooled.insert(0, by, list(scores), allow_duplicates=True)
    say(f"{_heading(flags)}\n{pooled.to_string(index=False, float_format='{:.3g}'.format)}")
    if lines:
        say(bullets(lines))
    write_table(species_tables.stacked(by, scores), scratch / folder.SCORES)
    return scores


def _traits(flags: Flags) -> Any:
    return read_traits(flags["traits"], flags["encoding"], flags["decimal"])


def _check_community(groups: Groups, flags: Flags) -> None:
    """Refuse a bad flag before the fits."""
    partition.groups_of(groups.model.design, flags["group"] or None)
    species = groups.with_at_least(pooling.FEWEST_POINTS)
    sizes, formula = {group: groups.count(group) for group in species}, flags["trait_formula"]
    traits_of(
        with_abundance(_traits(flags), groups.by, sizes, formula), groups.by, species, formula
    )
    if flags["distance"]:
        clumping.checked_distances(groups.model, flags["distance"])


def _write_community(whole: species_tables.Overview, scratch: Path) -> None:
    for name, table in whole.tables.items():
        write_table(table, scratch / f"{name}.csv")
    text = f"The community\n{bullets(community.findings(whole))}\n\n"
    obstacle = pooling.obstacle(whole.fits)
    text += community.summary(whole.pooled) if whole.pooled else f"Not pooled. {obstacle}"
    say(f"\n{text}")
    (scratch / "summary.txt").write_text(f"{text}\n", encoding="utf-8")

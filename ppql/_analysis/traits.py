"""A table of the species' traits, as the columns of a regression."""

import difflib
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ppql._base.notes import Caution, Notes, PpqlError, listing, share
from ppql._base.types import Array
from ppql._design.formula import Parsed, parse, quoted
from ppql._design.model_spec import learn
from ppql._design.transforms import penalised_among
from ppql._io.codes import class_key
from ppql._io.files import existing
from ppql._io.tables import read_table
from ppql._io.values import plain, read_values
from ppql._io.where import Records

# The species that a regression needs beyond one for each of its coefficients.
_SPARE = 2
# R and pandas write the rows' labels under no heading, which readers then call this.
_UNNAMED = "", "column 1", "Unnamed: 0"
_CHOOSE = 'Name the traits with trait_formula=, as in "height + C(guild)".'


class Traits(NamedTuple):
    """``matrix`` has a one and the centred ``columns``, for each species that ``is_known``."""

    matrix: Array
    is_known: Array
    columns: list[str]
    indices: dict[str, list[int]]
    notes: Notes = ()


def read_traits(given: Any, encoding: str | None = None, decimal: str | None = None) -> Any:
    """A file's records; anything else as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    return read_table(existing(given), encoding=encoding, decimal=decimal)


def with_abundance(given: Any, by: str, sizes: Mapping[Hashable, int], formula: str | None) -> Any:
    """The traits, with each species' number of points if the formula names it and they lack it."""
    if "abundance" not in (formula or ""):
        return given
    table = pd.DataFrame(index=pd.Index(list(sizes), name=by, tupleize_cols=False))
    if (given := read_traits(given)) is not None:
        frame = given.frame.reset_index(drop=True) if isinstance(given, Records) else given
        table = _by_species(_frame(frame, list(sizes)), by, list(sizes), ()).set_axis(table.index)
    if "abundance" in table:
        return table
    return table.assign(abundance=np.array(list(sizes.values()), float))


def traits_of(
    given: Any, by: str, species: Sequence[Hashable], formula: str | None = None
) -> Traits:
    """Without a formula, every column is a trait."""
    if given is None:
        if formula is not None:
            raise PpqlError("A formula of traits needs their table: give traits=.")
        return Traits(np.ones((len(species), 1)), np.ones(len(species), bool), [], {})
    given = read_traits(given)
    notes: Notes = ()
    if isinstance(given, Records):
        given, notes = given.frame.reset_index(drop=True), given.notes
    table = _by_species(_frame(given, species), by, species, notes)
    parsed = parse(" + ".join(map(quoted, table)) if formula is None else formula, list(table))
    values = pd.DataFrame(index=table.index)
    for name in parsed.variables:
        if list(table).count(name) > 1:
            raise PpqlError(f"Several columns of the traits are named {name!r}. Rename them.")
        if formula is None and table.shape[1] > 1:
            _refuse_label(name, table[name])
        # Numbers that few species share cannot be guilds.
        is_measure = is_numeric_dtype(table[name]) and _singles(table[name]) > 1
        role = parsed.role(name) or ("number" if is_measure else None)
        values[name], more = read_values(table[name], f"the trait {name!r}", role)
        notes += more
        if values[name].dtype == "category" and name not in parsed.factors:
            _refuse_misspelt(name, values[name])
    is_known = values.notna().all(axis=1).to_numpy()
    if not is_known.all():
        lacking = [species[row] for row in np.flatnonzero(~is_known).tolist()]
        text = (
            f"{share(len(lacking), len(species), 'species')} lack a trait, so the "
            f"community's tables are of the other {is_known.sum():,}. Their own slopes were pooled "
            f"without traits: {listing(lacking)}."
        )
        notes += (Caution(text, "missing_traits"),)
    matrix, columns, indices = _columns(parsed, values[is_known].reset_index(drop=True))
    return Traits(matrix, is_known, columns, indices, notes)


def _frame(given: Any, species: Sequence[Hashable]) -> pd.DataFrame:
    """With one text for each heading."""
    if isinstance(given, Mapping):
        is_by_species = set(map(class_key, given)) & set(map(class_key, species))
        given = pd.Series(given) if is_by_species else pd.DataFrame(given)
    if isinstance(given, pd.Series):
        given = given.to_frame(given.name or "trait")
    if not isinstance(given, pd.DataFrame):
        raise PpqlError(
            "traits must be a table with a row for each species, or its path, not a "
            f"{type(given).__name__}."
        )
    levels = (name if isinstance(name, tuple) else (name,) for name in given)
    return given.set_axis(["_".join(filter(None, map(str, parts))) for parts in levels], axis=1)


def _by_species(
    frame: pd.DataFrame, by: str, species: Sequence[Hashable], notes: Notes
) -> pd.DataFrame:
    """The other columns, with a row for each species in order."""
    labels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    labels += [pd.Index(column) for _, column in frame.items()] if frame.shape[1] > 1 else []
    wanted = list(map(class_key, species))
    keys = [pd.Series([class_key(label) for label in column], dtype=object) for column in labels]
    keys = [key[key.isin(wanted)] for key in keys]
    best = _key_column(labels, keys, by)
    key, guesses = keys[best], [note for note in notes if note.kind == "encoding_guessed"]
    if guesses and (lost := [n for n in set(wanted) - set(key) if not str(n).isascii()]):
        raise PpqlError(
            f"The traits have no row for {listing(sorted(map(str, lost)))}. {guesses[0]}"
        )
    if key.empty or key.duplicated().any():
        twice = listing(labels[best][key.index[key.duplicated()]].unique())
        fault = f"{twice} twice" if len(key) else f"none, in the columns {listing(frame)}"
        raise PpqlError(
            f"The traits need one row for each {by}, such as {species[0]!r}, named in a column or "
            f"the index, but they have {fault}."
        )
    is_trait = ~frame.columns.isin(_UNNAMED)
    is_trait &= np.arange(frame.shape[1]) != best - frame.index.nlevels
    if not is_trait.any():
        raise PpqlError(f"The table of traits has no column beside {by!r}. Add one.")
    rows = pd.Series(key.index, key.to_numpy()).reindex(wanted, fill_value=-1)
    return frame.loc[:, is_trait].reset_index(drop=True).reindex(rows).reset_index(drop=True)


def _key_column(labels: list[pd.Index], keys: list[pd.Series], by: str) -> int:
    """Which one names the species. Codes that are numbers may turn up in others by chance."""
    counts = [key.nunique() for key in keys]
    likely = list(range(len(keys)))
    preferences = (
        lambda at: counts[at] and class_key(labels[at].name or "") == class_key(by),
        lambda at: 2 * counts[at] >= max(counts),
        lambda at: keys[at].is_unique,
        lambda at: not (_counts_rows(labels[at]) and (labels[at].name or "") in _UNNAMED),
    )
    for is_preferred in preferences:
        likely = [at for at in likely if is_preferred(at)] or likely
    best = max(likely, key=counts.__getitem__)
    pairs = pd.concat([keys[at] for at in likely]).reset_index().drop_duplicates()
    if keys[best].is_unique and pairs[0].duplicated().any():
        names = listing(labels[at].name or "the index" for at in likely)
        raise PpqlError(f"Each of {names} in the traits may name the species. Call one {by!r}.")
    return best


def _counts_rows(labels: pd.Index) -> bool:
    return any(labels.equals(pd.RangeIndex(first, first + len(labels))) for first in (0, 1))


def _singles(column: pd.Series) -> int:
    return int((column.value_counts() == 1).sum())


def _refuse_label(name: str, column: pd.Series) -> None:
    """A whole table also has names, families and notes, which nobody means as traits."""
    column = plain(column)
    if 2 * column.count() < len(column):
        reason = f"is blank for {share(int(column.isna().sum()), len(column), 'species')}"
    elif column.dtype.kind == "f" and _counts_rows(pd.Index(column).sort_values()):
        reason = "numbers the rows"
    elif column.dtype.kind != "f" and _singles(column.dropna().map(class_key)) > 1:
        reason = "has several values that belong to one species each"
    else:
        return
    raise PpqlError(f"The column {name!r} may be no trait, as it {reason}. {_CHOOSE}")


def _refuse_misspelt(name: str, guilds: pd.Series) -> None:
    counts = guilds.map(str, na_action="ignore").value_counts()
    for single in counts.index[counts == 1]:
        alike = difflib.get_close_matches(single, counts.index[counts > 1], 1, 0.8)
        if alike and len(single) > 3 and not any(map(str.isdigit, single)):
            raise PpqlError(
                f"One species has {single!r} as its {name!r}, where {counts[alike[0]]} have "
                f"{alike[0]!r}. Correct the spelling; or, if it is a guild of its own, write "
                f"C({quoted(name)}) in trait_formula=."
            )


def _columns(parsed: Parsed, values: pd.DataFrame) -> tuple[Array, list[str], dict[str, list[int]]]:
    """The matrix, the names of its columns after the first, and each term's places in it."""
    if idle := [name for name in values if values[name].nunique() < 2]:
        raise PpqlError(
            f"The traits {listing(idle)} do not vary among the {len(values)} species that have "
            f"every trait. {_CHOOSE}"
        )
    for name in values.select_dtypes("category"):
        values[name] = values[name].cat.remove_unused_categories()
    model, columns = learn(parsed, values)
    names = list(model.spec.column_names)
    if names[:1] != ["Intercept"] or penalised_among(names) or not np.isfinite(columns).all():
        raise PpqlError(
            f"The traits' formula {parsed.text!r} needs an intercept, no s(), and a finite value "
            "for each species. Use poly(z, 2) for a curve, and np.log1p where there are zeros."
        )
    matrix = np.vstack([columns[:1], columns[1:] - columns[1:].mean(axis=1, keepdims=True)]).T
    standard = matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)
    if len(values) < len(names) + _SPARE or np.linalg.matrix_rank(standard, 1e-8) < len(names):
        raise PpqlError(
            f"The traits {listing(values)} have {len(names) - 1} coefficients, which the "
            f"{len(values)} species that have them cannot tell apart. Merge small guilds, or use "
            f"fewer traits. {_CHOOSE}"
        )
    indices = {str(term): list(places) for term, places in model.spec.term_indices.items()}
    return matrix, names[1:], {term: places for term, places in indices.items() if term != "1"}

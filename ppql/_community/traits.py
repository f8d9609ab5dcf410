"""A table of the species' traits, as the columns of a regression."""

import os
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Notes, listing, share
from ppql._base.types import Array
from ppql._files.paths import existing
from ppql._files.table import plain_name, read_table

# The species that a regression needs beyond one for each of its coefficients.
_SPARE = 2


class Traits(NamedTuple):
    """``matrix`` has a row for each species: a one, and then the traits' centred ``columns``."""

    matrix: Array
    columns: list[str]
    indices: dict[str, list[int]]
    notes: Notes = ()


def traits_of(given: Any, by: str, species: Sequence[Hashable]) -> Traits:
    """A species that lacks a trait is taken to be average in it."""
    ones = np.ones((len(species), 1))
    if given is None:
        return Traits(ones, [], {})
    table = _table(given, by, list(map(str, species)))
    if idle := [name for name in table if table[name].nunique() < 2]:
        raise PpqlError(f"The traits {listing(idle)} do not vary, so drop any that is constant.")
    parts = {str(name): _columns(str(name), table[name]) for name in table}
    frame = pd.concat(parts.values(), axis=1)
    matrix = np.hstack([ones, (frame - frame.mean()).fillna(0).to_numpy(float)])
    sizes = np.linalg.norm(matrix, axis=0)
    if len(species) < matrix.shape[1] + _SPARE or np.linalg.matrix_rank(
        matrix / np.maximum(sizes, 1e-300), 1e-8
    ) < len(sizes):
        raise PpqlError(
            f"The traits {listing(table)} have {frame.shape[1]} coefficients, which {len(species)} "
            "species cannot tell apart. Keep only the columns that are traits, drop any that "
            "repeats another, and merge small guilds."
        )
    indices = {n: [1 + frame.columns.get_loc(own) for own in part] for n, part in parts.items()}
    lacking = table.index[table.isna().any(axis=1)]
    note = Caution(
        f"{share(len(lacking), len(species), 'species')} lack a trait, and were taken to be "
        f"average in it: {listing(lacking)}. Fill those in.",
        "missing_traits",
    )
    return Traits(matrix, list(frame), indices, (note,) * bool(len(lacking)))


def _table(given: Any, by: str, names: list[str]) -> pd.DataFrame:
    """With a row for each species, in order."""
    if isinstance(given, str | os.PathLike):
        given = read_table(existing(given), has_places=False).frame.reset_index(drop=True)
    elif isinstance(given, Mapping):
        is_by_species = bool(set(map(str, given)) & set(names))
        given = pd.Series(given) if is_by_species else pd.DataFrame(given)
    if isinstance(given, pd.Series):
        given = given.to_frame(given.name or "trait")
    if not isinstance(given, pd.DataFrame):
        raise PpqlError(
            f"traits must be a table with a row for each {by}, or its path, not a "
            f"{type(given).__name__}."
        )
    is_counted = isinstance(given.index, pd.RangeIndex) and given.index.name is None
    keys = [given.index, *(pd.Index(given[name]) for name in given)]
    spelt = [key.astype(str).str.strip() for key in keys]
    matches = [key.isin(names).sum() + 0.5 * (key.name == by) for key in spelt]
    # Rows that are merely numbered name the species only if nothing else does.
    matches[0] -= 0.9 * is_counted
    best = int(np.argmax(matches))
    table = given.drop(columns=given.columns[best - 1 : best] if best else []).set_axis(spelt[best])
    # R and pandas write the rows' numbers under no heading.
    is_unnamed = table.columns.astype(str).isin(["column 1", "Unnamed: 0"])
    table = table.loc[table.index.isin(names), ~is_unnamed]
    if not table.size or table.index.has_duplicates:
        found = f"{listing(table.index[table.index.duplicated()])} twice"
        found = found if table.size else f"none: the first is {given.head(1).to_dict('records')}"
        raise PpqlError(
            f"The traits need one row for each {by}, such as {names[0]!r}, named in a column or "
            f"the index, but they have {found}."
        )
    return table.reindex(names).replace([np.inf, -np.inf], np.nan)


def _columns(name: str, values: pd.Series) -> pd.DataFrame:
    """A number as it is; or each class but the first."""
    values = values.infer_objects()
    if values.dtype.kind in "iuf":
        return values.astype(float).to_frame(name)
    is_word = values.notna() & pd.to_numeric(values.astype(str), errors="coerce").isna()
    if 0 < is_word.sum() < values.count() / 2 and values.dtype != "category":
        raise PpqlError(
            f"The trait {name!r} is mostly numbers, but has {listing(values[is_word].unique())}. "
            "Leave a value that is not known blank."
        )
    classes = pd.Categorical(values).remove_unused_categories()
    plain = classes.categories.map(lambda own: plain_name(unicodedata.normalize("NFKC", str(own))))
    if plain.has_duplicates and not plain.str.fullmatch(r"\d*|.").any():
        raise PpqlError(
            f"The trait {name!r} has {listing(classes.categories[plain.duplicated(False)])}, which "
            "differ only in case or punctuation. Spell a guild one way, and two guilds unalike."
        )
    columns = {f"{name}[T.{own}]": classes == own for own in classes.categories[1:]}
    frame = pd.DataFrame(columns, values.index).astype(float)
    return frame.where(values.notna(), axis=0)

"""Which classes of a mark are compared, and with which."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Notes, listing, share

# Each pair of classes has a spatial pattern of its own to estimate.
MOST_CLASSES = 20


def in_order(marks: pd.Series) -> dict[Hashable, int]:
    """The classes that occur, with their sizes."""
    sizes = {name: size for name, size in marks.value_counts(sort=False).to_dict().items() if size}
    if isinstance(marks.dtype, pd.CategoricalDtype):
        return sizes
    return dict(sorted(sizes.items(), key=lambda own: (isinstance(own[0], str), own[0])))


def chosen(
    marks: pd.Series, by: str, reference: Any, least: int
) -> tuple[tuple[Hashable, ...], tuple[Hashable, ...], Notes]:
    """The reference's classes, the others that are large enough, and what is left out."""
    sizes = in_order(marks)
    present, large = list(sizes), [name for name, size in sizes.items() if size >= least]
    given = list(reference) if pd.api.types.is_list_like(reference) else [reference]
    # The command line has only text.
    by_text = {str(name): name for name in present}
    given = [name if name in present else by_text.get(name, name) for name in given]
    if reference is not None and (not given or any(name not in present for name in given)):
        raise PpqlError(
            f"reference={reference!r} is not among the classes of {by!r}. Give one or a list of "
            f"{present if len(present) < 4 else listing(present)}."
        )
    pooled = tuple(large[:1] if reference is None else (n for n in present if n in given))
    others = tuple(name for name in large if name not in pooled)
    if not 0 < len(others) < MOST_CLASSES:
        raise PpqlError(
            f"Of the {len(present):,} values of {by!r}, {len(others):,} beside the reference have "
            f"{least} points or more; a comparison needs 1 to {MOST_CLASSES - 1}. Change "
            "min_points, pool classes in reference=[...], or make classes of your own, such as "
            "those of dbh < 10."
        )
    small = [name for name in present if name not in pooled + others]
    dropped = Caution(
        f"The classes {listing(small)}, with "
        f"{share(sum(sizes[name] for name in small), len(marks), 'points')}, are too small, and "
        "were left out. Lower min_points, or pool them in reference=[...].",
        "groups_failed",
    )
    return pooled, others, (dropped,) * bool(small)

"""From the left side of a formula to a response and its family."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._base.checks import one_of
from ppql._base.notes import Caution, Notes, PpqlError, advice, listing, share
from ppql._base.types import Array
from ppql._engine.families import FAMILIES, Family, Hazard, Multinomial
from ppql._io.codes import are_codes, class_key

# Each pair of classes has a spatial pattern of its own to estimate.
MOST_CLASSES = 20
_CONTROLS = "control", "controls"
_DEATH = re.compile(r"dead|died|tot|dood|mort[eoa]?|muert[oa]")
_EVENT = re.compile(
    rf"true|yes|cases?|presen(t|ces?)|used|positive|infected|diseased|sick|{_DEATH.pattern}"
)
_SURVIVAL = re.compile(
    r"(.*(is |== ['\"]))?(a?live|living|surviv\w*|le[bv]end|vivante?|viv[oa])([ _]?\d+)?['\"]?"
)
_NO_EVENT = re.compile(
    r"false|no|none|not .*|controls?|absen(t|ces?)|background|available|negative|healthy"
    rf"|uninfected|{_SURVIVAL.pattern}"
)
# Each of these says no and then yes, but only beside the other.
_NO_AND_YES = re.compile(
    r"0/1|n/[yj]|f/t|[al]/d|(nein|nee|nej|nei)/ja|non/oui|n[aã]o/sim|nie/tak|ne/(ano|da)"
    r"|ei/kyllä|nem/igen|нет/да|falsch/wahr|faux/vrai|falso/(vero|verdadei?ro)|onwaar/waar"
)
_SPELLINGS = {"logistic": "binomial", "normal": "gaussian", "quasipoisson": "poisson"}
COUNTED = re.compile(
    r"(?i)(?<![a-z])(n|num|number|counts?|abundance|cases|deaths|catch|eggs|seeds|stems)(?![a-z])"
)
_MEASURED = re.compile(
    r"(?i)(?<![a-z])(dbh|gbh|diam|diameter|girth|height|ht|length|width|depth|elev|elevation|mass"
    r"|biomass|weight|area|volume|age|growth|mm|cm|kg)(?![a-z])"
)
# Whole numbers are counts if a twentieth of them are no more than this.
SMALL = 5


def in_order(marks: pd.Series) -> dict[Hashable, int]:
    """The classes that occur, with their sizes."""
    sizes = {name: size for name, size in marks.value_counts(sort=False).to_dict().items() if size}
    if isinstance(marks.dtype, pd.CategoricalDtype):
        return sizes
    return dict(sorted(sizes.items(), key=lambda item: (isinstance(item[0], str), item[0])))


def usual_reference(marks: pd.Series, label: str, least: int, is_rate: bool) -> Any:
    """The class that is no event, by its name or a stated order; None where any will do.

    Log odds only change their sign with the reference, but the other class's rate is no mirror.
    """
    sizes = in_order(marks)
    pair = [name for name, size in sizes.items() if size >= least]
    if len(pair) != 2:
        return [name for name in sizes if class_key(name) in _CONTROLS] or None
    named, is_survival = _no_event(pair), _SURVIVAL.fullmatch(str(class_key(label)))
    for first, second in pair, pair[::-1]:
        # A response is the chance of what it is named after.
        no, yes = str(class_key(first)), str(class_key(second))
        is_living = no == "d" or _DEATH.fullmatch(no) or _SURVIVAL.fullmatch(yes)
        is_namesake = yes == class_key(label) and yes not in _CONTROLS and not is_rate
        if is_namesake or (is_survival and is_living):
            named = first
    if is_rate and named is not None and is_survival:
        raise PpqlError(
            f"exposure= is for an event that comes with time, but {label!r} seems to be survival. "
            f"For the rate of death, give reference={pair[pair[0] == named]!r}."
        )
    is_ordered = marks.dtype == "category" and marks.cat.ordered
    # R sorts its levels without regard to case.
    by_letter = sorted(pair, key=lambda name: str(name).lower())
    is_arranged = pair not in (list(in_order(pd.Series(pair))), by_letter)
    is_controlled = class_key(named) in _CONTROLS
    if not is_controlled and (is_ordered or (is_arranged and (named is None or not is_rate))):
        return pair[0]
    if is_rate and named is None:
        raise PpqlError(
            f"{label!r} is {pair[0]!r} or {pair[1]!r}, and either may be the event whose rate is "
            f"wanted. Name the one that is not, as in reference={pair[0]!r}."
        )
    return named


def _no_event(pair: list[Hashable]) -> Hashable:
    """The one of two classes whose name says that nothing happened, if either's does."""
    for first, second in pair, pair[::-1]:
        no, yes = str(class_key(first)), str(class_key(second))
        is_said = _NO_EVENT.fullmatch(no) or _EVENT.fullmatch(yes)
        is_denied = _EVENT.fullmatch(no) or _NO_EVENT.fullmatch(yes)
        if _NO_AND_YES.fullmatch(f"{no}/{yes}") or (is_said and not is_denied):
            return first
    return None


def chosen(
    marks: pd.Series, by: str, reference: Any, least: int
) -> tuple[tuple[Hashable, ...], tuple[Hashable, ...], Notes]:
    """The reference's classes, the others that are large enough, and what is left out."""
    sizes = in_order(marks)
    present, large = list(sizes), [name for name, size in sizes.items() if size >= least]
    given = list(reference) if pd.api.types.is_list_like(reference) else [reference]
    by_key = {class_key(name): name for name in present}
    given = [name if name in present else by_key.get(class_key(name), name) for name in given]
    if reference is not None and (not given or any(name not in present for name in given)):
        raise PpqlError(
            f"reference={reference!r} is not among the classes of {by!r}. Give one or a list of "
            f"{present if len(present) < 4 else listing(present)}."
        )
    pooled = tuple(large[:1] if reference is None else (n for n in present if n in given))
    others = tuple(name for name in large if name not in pooled)
    if not others and len(present) == 2 and len(large) < 2:
        fewest = min(sizes, key=sizes.__getitem__)
        raise PpqlError(
            f"The class {fewest!r} of {by!r} has only {sizes[fewest]} points, where {least} are "
            "asked for. Lower min_points, for rough intervals."
        )
    if not 0 < len(others) < MOST_CLASSES:
        raise PpqlError(
            f"Of the {len(present):,} values of {by!r}, {len(others):,} beside the reference have "
            f"{least} points or more; a comparison needs 1 to {MOST_CLASSES - 1}. Change "
            "min_points, pool classes in reference=[...], or make classes of your own, such as "
            "those of dbh < 10. For a quantity, "
            + advice('give family="gaussian".', 'use fit_marks(..., family="gaussian").')
        )
    small = [name for name in present if name not in pooled + others]
    dropped = Caution(
        f"The classes {listing(small)}, with "
        f"{share(sum(sizes[name] for name in small), len(marks), 'points')}, are too small, and "
        "were left out. Lower min_points, or pool them in reference=[...].",
        "groups_failed",
    )
    return pooled, others, (dropped,) if small else ()


class Request(NamedTuple):
    """What the user said of the response. ``exposure`` is the name of a mark."""

    text: str
    family: str | None = None
    exposure: str | None = None
    reference: Any = None
    min_points: int = 20
    is_contrast: bool = False
    method: str | None = None
    blur: Any = None


class Response(NamedTuple):
    """A quantity's ``values`` are in multiples of ``unit``. Only classes have a ``reference``.

    Whole numbers that were taken as counts have a ``rival`` if they may as well be a quantity.
    """

    label: str
    family: Family
    values: Array
    exposure: Array
    unit: float = 1.0
    reference: tuple[Hashable, ...] = ()
    classes: tuple[Hashable, ...] = ()
    rival: "Response | None" = None

    @property
    def baseline(self) -> Hashable:
        """The reference's name."""
        return self.reference[0] if len(self.reference) == 1 else "reference"

    @property
    def size(self) -> int:
        """The number of predictors."""
        return max(len(self.classes), 1)


def sides(formula: Any) -> tuple[str, str]:
    left, sign, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if not (sign and left.strip()):
        raise PpqlError(
            f'The formula needs a mark on its left, as in "dead ~ log(dbh) + pH", not {formula!r}. '
            "For where the points themselves are, use fit."
        )
    return left.strip(), right


def family_named(family: Any) -> str | None:
    name = str(family).lower()
    return None if family is None else one_of("family", _SPELLINGS.get(name, name), FAMILIES)


def response_of(
    request: Request, label: str, values: pd.Series, exposure: Array
) -> tuple[Response, Array, Notes]:
    """The response of the points that are kept, which those are, and what to tell."""
    if values.nunique() < 2 and not request.is_contrast:
        raise PpqlError(
            f"{label!r} is {values.iloc[0]} for all the {len(values):,} points that have it, so "
            "there is nothing to explain. Check its spelling; and if a blank means no, fill it in."
        )
    name = request.family or _family(request, label, values)
    if name and FAMILIES[name].has_risk:
        return _classes(request, label, values, exposure)
    if request.reference is not None:
        raise PpqlError(
            f'reference= is for classes, but {label!r} is a number. Add family="multinomial".'
        )
    response = _numbers(label, name or "poisson", values, exposure)
    rival = None if name else _numbers(label, "gaussian", values, exposure)
    return response._replace(rival=rival), np.ones(len(values), bool), ()


def _family(request: Request, label: str, values: pd.Series) -> str | None:
    """None for whole numbers of which only a fit can tell whether they are counts."""
    if values.dtype.kind in "mM":
        raise PpqlError(f"{label!r} holds times. Turn them into numbers, such as days, or classes.")
    if values.dtype.kind not in "iuf" or values.nunique() == 2:
        return "multinomial"
    numbers = values.to_numpy(float)
    if (numbers % 1).any() or numbers.min() < 0:
        return "gaussian"
    if COUNTED.search(label):
        return "poisson"
    if _MEASURED.search(label):
        return "gaussian"
    if request.exposure:
        return "poisson"
    # Counts may have more zeros than their tail would suggest.
    tail = numbers[numbers > 0] if values.nunique() > SMALL else numbers
    if values.name == label and are_codes(numbers) and are_codes(tail):
        raise in_doubt(label, numbers, "codes of classes, counts or a quantity")
    return "poisson" if np.quantile(numbers, 0.05) <= SMALL else None


def in_doubt(label: str, numbers: Array, readings: str) -> PpqlError:
    return PpqlError(
        f"The whole numbers of {label!r}, {numbers.min():,.0f} to {numbers.max():,.0f}, may be "
        f'{readings}, and the results differ. Give family="poisson" for counts, "gaussian" for a '
        'quantity, or "multinomial" for classes.'
    )


def _numbers(label: str, name: str, values: pd.Series, exposure: Array) -> Response:
    if values.dtype.kind not in "biuf":
        raise PpqlError(
            f'{label!r} has classes, which the {name} family cannot. Use family="multinomial".'
        )
    family, numbers = FAMILIES[name], values.to_numpy(float)
    if family.is_multiplicative and numbers.min() < 0:
        raise PpqlError(
            f'{label!r} is below zero, which the {name} family cannot be. Use family="gaussian".'
        )
    unit = 1.0 if family.is_multiplicative else float(np.std(numbers / exposure)) or 1.0
    return Response(label, family, numbers[None] / unit, exposure, unit)


def _classes(
    request: Request, label: str, values: pd.Series, exposure: Array
) -> tuple[Response, Array, Notes]:
    if values.dtype.kind == "f" and not (values % 1).any():
        values = values.astype(int)
    least = request.min_points if request.is_contrast or values.nunique() > 2 else 1
    reference = request.reference
    if reference is None and not request.is_contrast:
        reference = usual_reference(values, label, least, bool(request.exposure))
    pooled, others, notes = chosen(values, label, reference, least)
    labels = np.array([values.isin(group) for group in (pooled, *([one] for one in others))], float)
    is_kept = labels.sum(axis=0) > 0
    family: Family = Multinomial(len(others))
    if len(others) == 1:
        labels, family = labels[1:], Hazard() if request.exposure else FAMILIES["binomial"]
    elif request.exposure or request.family == "binomial":
        raise PpqlError(
            f"{label!r} has the classes {listing(pooled + others)}, but "
            f"{'exposure=' if request.exposure else 'the binomial family'} is for yes or no. Name "
            f'the event, as in "{label} == {others[-1]!r} ~ …".'
        )
    response = Response(label, family, labels[:, is_kept], exposure[is_kept], 1.0, pooled, others)
    return response, is_kept, notes

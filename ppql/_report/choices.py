"""How a model was chosen, as text and pictures."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppql._base.errors import PpqlError
from ppql._base.notes import rounded
from ppql._draw.paths import lasso
from ppql._fitting.estimate import Estimate
from ppql._inference.lasso import path_table
from ppql._report.style import Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The table of the path ends this many models after the chosen one.
_RIVALS = 4


def path_as_text(fitted: Estimate) -> pd.DataFrame:
    table = path_table(fitted)
    table = table[: int(np.argmax(table["chosen"])) + 1 + _RIVALS]
    name = str(fitted.lasso and fitted.lasso.criterion)
    changes = [
        " ".join([f"+ {row.added}"] * bool(row.added) + [f"− {row.dropped}"] * bool(row.dropped))
        for row in table.itertuples()
    ]
    columns = {
        "Penalty": table["penalty"].map(rounded),
        "df": table["df"].map("{:.3g}".format),
        name.upper(): table["criterion"].map("{:.1f}".format),
        "": np.where(table["chosen"], "chosen", ""),
    }
    return pd.DataFrame(columns).set_axis([change or "None" for change in changes])


def lasso_path(fitted: Estimate, ax: "Axes | None", style: Style) -> "Axes":
    if not (path := fitted.lasso and fitted.lasso.path):
        raise PpqlError("This fit has no lasso path. Use the result of ppql.select_lasso(fit).")
    shown, kept = path.penalty > 0, path.kept[path.chosen]
    chosen = path.penalty[shown & (path.kept == kept).all(axis=1)]
    sizes = pd.DataFrame(path.sizes[shown], path.penalty[shown], path.terms)
    return lasso(ax, sizes, kept, chosen, style.color)

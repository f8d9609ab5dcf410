"""Writing the members of a saved fit."""

import io
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from ppql._base.types import Array
from ppql._quadrature.overlay import Column


class Archive:
    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file

    def add(self, name: str, content: bytes) -> str:
        # A fixed date makes the same fit give the same bytes.
        self._file.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
        return name

    def array(self, name: str, values: Array) -> str:
        stream = io.BytesIO()
        np.save(stream, values, allow_pickle=False)
        return self.add(f"{name}.npy", stream.getvalue())

    def column(self, name: str, values: Column) -> dict[str, Any]:
        if not isinstance(values, pd.Categorical):
            return {"values": self.array(name, values)}
        levels = [
            v if isinstance(v, int | float | str) else str(v) for v in values.categories.tolist()
        ]
        return {"values": self.array(name, values.codes), "levels": levels}

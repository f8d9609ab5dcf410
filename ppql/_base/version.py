"""The package's version, which the build reads from here, and those that a result depends on."""

import platform
import sys
from functools import cache

__version__ = "0.5.2"

_LIBRARIES = "numpy", "scipy", "pandas", "shapely", "pyproj", "rasterio", "formulaic"


@cache
def versions() -> tuple[tuple[str, str], ...]:
    loaded = ((name, sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules)
    return ("ppql", __version__), ("Python", platform.python_version()), *loaded

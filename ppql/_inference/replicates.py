"""Patterns simulated from a fit, on its own cells, for the bootstrap and the envelope."""

from dataclasses import replace

import numpy as np

from ppql._design.setting import Setting
from ppql._fitting.estimate import Estimate
from ppql._patterns.pattern_data import PatternData
from ppql._quadrature.scheme_data import SchemeData, count_points
from ppql._simulate.points import Process


def portable(setting: Setting) -> Setting:
    """The setting without its sources, which may be large or on one machine only."""
    return replace(setting, meshes=tuple(replace(mesh, sources={}) for mesh in setting.meshes))


class Replicator:
    """Draws a new scheme for each plot of a fit."""

    def __init__(self, fitted: Estimate) -> None:
        self.options = fitted.options
        is_exact = self.options.score == "points"
        self.setting = fitted.setting if is_exact else portable(fitted.setting)
        intensity = fitted.mean / self.setting.area
        self._processes = [
            Process(mesh, self.setting.on_mesh(plot, intensity), *fitted.clustering[:2])
            for plot, mesh in enumerate(self.setting.meshes)
        ]

    def draw(self, rng: np.random.Generator) -> list[SchemeData]:
        return [
            count_points(PatternData(process.draw(rng), mesh.window), mesh)
            for process, mesh in zip(self._processes, self.setting.meshes, strict=True)
        ]

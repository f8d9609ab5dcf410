"""What stands in for a tree's density of neighbours, which would tell where in its cell it is."""

import numpy as np

from ppql._base.types import Array
from ppql._design.neighbours import Around
from ppql._fitting.mark_sample import Sample
from ppql._geo.pattern import joined


def cell_densities(sample: Sample) -> dict[str, Array]:
    """Each tree's, as if it and its neighbours stood in the middles of their cells."""
    if sample.cell_densities or not sample.neighbours:
        return dict(sample.cell_densities)
    meshes, reach = [scheme.mesh for scheme in sample.schemes], sample.design.reach
    points = joined([scheme.pattern for scheme in sample.schemes], meshes[0].window)
    middles = np.vstack([scheme.mesh.centroids[scheme.cell] for scheme in sample.schemes])
    return {
        name: Around(source, points).in_cells(meshes, middles, reach[name])
        for name, source in sample.neighbours.items()
    }


def stand_ins(sample: Sample) -> dict[str, Array]:
    """Those, with the exact ones' mean; and above zero if they all are, as a logarithm needs."""
    columns = {}
    for name, values in cell_densities(sample).items():
        exact = sample.design.data[name]
        raised = values + 1e-6 * exact.mean() * (exact.min() > 0)
        columns[name] = raised * exact.mean() / (raised.mean() or 1)
    return columns


def matrix_with(sample: Sample, columns: dict[str, Array]) -> Array:
    """The design's matrix with these in place of its own, and with any blur kept."""
    design = sample.design
    if not columns:
        return design.matrix
    exact = {str(name): column.values for name, column in design.data.items()}
    change = design.at(exact | columns, sample.size) - design.at(exact, sample.size)
    return design.matrix + np.nan_to_num(change, posinf=0, neginf=0)

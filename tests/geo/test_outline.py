"""The outline of many polygons, against the general union."""

import numpy as np
import pytest
import shapely

from ppql._geo.outline import outline

TILES = [shapely.box(x, y, x + 1, y + 1) for x, y in np.ndindex(3, 3) if (x, y) != (1, 1)]


@pytest.mark.parametrize(
    "more",
    [
        pytest.param(shapely.box(5, 5, 6, 6), id="island"),
        pytest.param(TILES[0], id="twice"),
        pytest.param(shapely.box(0.2, 0.2, 0.4, 0.4), id="within"),
        pytest.param(shapely.box(0.5, 1.2, 1.3, 1.8), id="overlapping"),
        pytest.param(shapely.box(3, 0.5, 4, 1.5), id="other vertices"),
        pytest.param(shapely.box(3, 3, 4, 4), id="at a corner"),
    ],
)
def test_tiles_and_any_other_polygon_have_their_union_as_the_outline(more):
    shapes = np.array([*TILES, more])
    whole, _ = outline(shapes, "The window")
    assert whole.is_valid
    assert whole.equals(shapely.union_all(shapes))

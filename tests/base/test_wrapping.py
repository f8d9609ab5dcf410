import copy
import gc
import pickle
import weakref

import pytest

import ppql
from ppql._base.wrapping import unwrap


def test_the_objects_that_go_in_are_the_ones_that_come_back(stand):
    scheme = ppql.build_quadrature(stand.trees, cell_size=20)
    fit = ppql.fit("x", scheme, pcf="poisson")
    copy.copy(stand.plot)
    assert fit.scheme is scheme
    assert scheme.pattern is stand.trees
    assert scheme.window is stand.trees.window is stand.plot


def test_objects_pickled_together_stay_together(stand):
    trees, plot = pickle.loads(pickle.dumps((stand.trees, stand.plot)))
    assert trees.window is plot
    assert plot == stand.plot
    assert plot is not stand.plot


def test_data_are_freed_with_their_wrapper():
    data = weakref.ref(unwrap(ppql.Window.from_bounds(0, 0, 1, 1)))
    gc.collect()
    assert data() is None


def test_a_subclass_makes_its_own_kind(stand):
    class Trees(ppql.PointPattern):
        pass

    trees = Trees.from_geopandas(stand.trees.to_geopandas(), stand.plot)
    assert type(trees) is type(trees.split("sp")["oak"]) is Trees


def test_a_fit_is_immutable(fitted):
    with pytest.raises(AttributeError):
        fitted.name = "oak"

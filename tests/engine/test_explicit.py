"""The matrix between a few rows, against its definition and against the convolution."""

import numpy as np
import pytest

from ppql._engine.correlation import Stationary
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.explicit import Explicit, narrowed
from ppql._engine.in_time import InTime
from ppql._engine.lattice import Lattice
from ppql.pcf import Cauchy, Mixture
from ppql.pcf._in_time import Course, MixtureInTime
from ppql.pcf._mixture import Component

LATTICE = Lattice((13, 17), 1.0, 1.5, np.flatnonzero(np.arange(13 * 17) % 7))
STRETCHED = Mixture.from_components([Component(0.5, 1.0), Component(1.0, 4.0, 3.0, 30.0)])


def in_space(pcf):
    return Stationary(pcf, LATTICE, "average")


def in_time():
    course = Course((0, 1, 4), (0.2, 0.3, 0.5), ((0.7, Mixture(0.5, 2.0)),), ((0.4, 0.1),))
    terms, levels = MixtureInTime.of(STRETCHED, course).terms(), course.between(course.levels)
    has = np.random.default_rng(1).random((3, LATTICE.size)) > 0.1
    return InTime(terms, levels, np.array(course.shares), in_space, has)


@pytest.mark.parametrize("block", [in_space(STRETCHED), in_space(Cauchy(1.0, 2.0)), in_time()])
@pytest.mark.parametrize("count", [1, 70])
def test_its_entries_are_those_of_the_convolution(block, count):
    rows = np.sort(np.random.default_rng(2).choice(block.size, count, False))
    expected, explicit = block.apply(np.eye(block.size)[rows])[:, rows], Explicit(block, rows)
    np.testing.assert_allclose(explicit.apply(np.eye(count)), expected, atol=1e-7)
    np.testing.assert_allclose(explicit.apply(np.eye(count, dtype="f4")), expected, atol=1e-6)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e8])
def test_the_preconditioner_stays_near_the_inverse_as_the_mean_moves(size):
    rng, block = np.random.default_rng(3), Explicit(in_time(), np.arange(0, 400, 4))
    mean, dense = size * rng.lognormal(size=100), block.apply(np.eye(100))
    for _ in range(6):
        mean = mean * rng.uniform(0.7, 1.6, 100)
        whitened = 1.3 * np.eye(100) + np.sqrt(np.outer(mean, mean)) * dense
        sizes = np.linalg.eigvals(block.preconditioner(mean, 1.3, False)(whitened)).real
        assert 0.25 < sizes.min() <= sizes.max() < 2.5


def test_only_a_plot_with_few_used_rows_is_narrowed(monkeypatch):
    monkeypatch.setattr("ppql._engine.explicit._MOST_ROWS", 100)
    ground, size = CountCovariance([in_space(STRETCHED)] * 3), LATTICE.size
    is_used = np.r_[np.arange(size) % 9 == 0, np.arange(size) > 3, np.zeros(size, bool)]
    covariance, rows = narrowed(ground, is_used)
    assert [block.size for block in covariance.blocks] == [is_used[:size].sum(), size, size]
    values = np.random.default_rng(4).normal(size=(2, 3 * size)) * is_used
    expected = ground.correlate(values)[:, rows]
    np.testing.assert_allclose(covariance.correlate(values[:, rows]), expected, atol=1e-7)

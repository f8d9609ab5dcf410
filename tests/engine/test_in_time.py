from functools import partial

import numpy as np
import pytest
from scipy import linalg, special, stats

from ppql._engine.correlation import Stationary
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.in_time import InTime, Unknowns
from ppql._engine.lattice import Lattice
from ppql._fitting import pcf_course
from ppql.pcf import Mixture
from ppql.pcf._in_time import Course, MixtureInTime

LATTICE, NUMBERS = Lattice((7, 9), 1.0, 1.0, np.arange(63)), np.array([0, 1, 2, 5, 6])


def case(seed, has_gaps):
    """A block, the same matrix from its definition, and a mean that is no product."""
    rng = np.random.default_rng(seed)
    shares, has = rng.dirichlet(np.full(5, 5.0)), rng.random((5, 63)) > 0.1 * has_gaps
    fading = (0.0, Mixture(0.3, 1.0)), (0.7, Mixture(0.5, 2.0))
    course = Course(tuple(NUMBERS), tuple(shares), fading, ((0.0, 0.05), (-0.4, 0.1)))
    pcf, lags = MixtureInTime.of(Mixture(1.0, 3.0), course), np.abs(NUMBERS[:, None] - NUMBERS)
    block = InTime(
        pcf.terms(),
        course.between(course.levels),
        shares,
        lambda p: Stationary(p, LATTICE, "centre"),
        has,
    )
    row, column = np.divmod(np.arange(63), 9)
    squares = (row[:, None] - row) ** 2 + (column[:, None] - column) ** 2
    levels, centre = 0.05 * (lags == 0) + 0.1 * (-0.4) ** lags, np.eye(5) - shares
    dense = np.kron(levels, np.ones((63, 63)))
    dense += np.kron(1 + centre @ levels @ centre.T, np.exp(-squares / 9))
    for rho, mixture in fading:
        in_space = mixture.variance * np.exp(-squares / mixture.scale**2)
        dense += np.kron(centre @ (rho**lags * (1 + levels)) @ centre.T, in_space)
    mean = 5 * shares[:, None] * np.exp(rng.normal(0, 0.5, 63) + rng.normal(0, 0.5, (5, 63)))
    return block, dense[np.ix_(has.ravel(), has.ravel())], mean[has]


@pytest.mark.parametrize(("seed", "has_gaps"), [(0, False), (1, True), (2, True)])
def test_products_and_solves_are_those_of_the_dense_matrix(seed, has_gaps):
    block, dense, mean = case(seed, has_gaps)
    values, root = np.random.default_rng(seed).normal(size=(3, len(mean))), np.sqrt(mean)
    np.testing.assert_allclose(block.apply(values), values @ dense, atol=1e-4)
    whitened = 1.3 * np.eye(len(mean)) + root[:, None] * dense * root
    solved = CountCovariance([block], 1.3).solver(mean)(values, 1e-8)
    np.testing.assert_allclose(solved.solution, np.linalg.solve(whitened, values.T).T, atol=1e-4)
    inverse = block.preconditioner(mean, 1.3, False)(np.eye(len(mean)))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-5)
    sizes = linalg.eigvals(inverse @ whitened).real
    assert 0 < sizes.max() < sizes.min() * np.linalg.cond(whitened) / 5


def test_patches_that_are_the_same_in_every_period_give_the_dense_product():
    in_space, has = partial(Stationary, lattice=LATTICE, cell_pcf="centre"), np.ones((3, 63), bool)
    terms = [(np.ones((3, 3)), Mixture(1.0, 3.0)), (np.eye(3), Mixture(0.3, 1.0))]
    for some in terms, terms[:1], terms[::-1]:
        dense = np.kron(np.eye(3), np.ones((63, 63)))
        dense += sum(np.kron(matrix, in_space(pcf).apply(np.eye(63))) for matrix, pcf in some)
        block = InTime(some, np.eye(3), np.full(3, 1 / 3), in_space, has)
        np.testing.assert_allclose(block.apply(np.eye(189)), dense, atol=1e-9)


def test_the_variance_that_is_left_is_near_the_exact_posteriors():
    given, _, mean = case(0, False)
    averaged, has = lambda p: Stationary(p, LATTICE, "average"), np.ones((5, 63), bool)
    # A level that wanders is confounded with the lasting patches.
    block = InTime(given.terms, given.levels + 1, given.roots**2, averaged, has)
    dense = block.apply(np.eye(len(mean)))
    exact = np.diag(dense - dense @ np.linalg.solve(dense + np.diag(1 / mean), dense))
    unknowns, matrices = Unknowns(block, block.stack(mean)), [m for m, _ in block.terms]
    left = np.array([unknowns.left(matrices, block.levels, period) for period in range(5)])
    np.testing.assert_allclose(left.mean(axis=1), exact.reshape(5, -1).mean(axis=1), rtol=0.2)


def test_the_levels_are_averaged_over_the_dense_restricted_likelihood(monkeypatch):
    monkeypatch.setattr(pcf_course, "_RHOS", (0.0, 0.6))
    monkeypatch.setattr(pcf_course, "_UNRELATED", {0.0: 1.0})
    levels, noise = np.array([0.3, 0.5, 0.1, -0.6, -0.3]), np.full(5, 0.02)
    taken, lags = np.array([np.ones(5), NUMBERS]), np.abs(NUMBERS[:, None] - NUMBERS)
    top = 1 + pcf_course._WIDEST * (1 + np.mean(levels**2) / 0.02)
    variances, free = 0.02 * (top ** ((np.arange(500) + 0.5) / 500) - 1), linalg.null_space(taken)
    logs = [
        [
            stats.multivariate_normal(cov=free.T @ (v * rho**lags + np.diag(noise)) @ free).logpdf(
                levels @ free
            )
            for v in variances
        ]
        for rho in (0.0, 0.6)
    ]
    found = dict(pcf_course.averaged_levels(NUMBERS, levels, noise, taken))
    np.testing.assert_allclose([found[0], found[0.6]], special.softmax(logs) @ variances, rtol=0.01)

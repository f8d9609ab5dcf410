"""The method's formulas with dense matrices, sharing no code with the package."""

import numpy as np
from scipy import optimize


def centres(scheme):
    grid = scheme.to_xarray()["weights"]
    x, y = np.meshgrid(grid.x, grid.y)
    return np.column_stack([x.ravel(), y.ravel()])[grid.notnull().values.ravel()]


def correlation(scheme, pcf, cell_pcf="centre", parts=48):
    lags = centres(scheme)[:, None] - centres(scheme)
    if cell_pcf == "centre":
        return pcf(np.hypot(*lags.T)) - 1
    # The gap between two uniform points has a triangular density along each axis.
    t = (np.arange(-parts, parts) + 0.5) / parts
    weight, (dx, dy) = (1 - np.abs(t)) / parts, scheme.cell_size
    distinct, place = np.unique(np.abs(lags).round(10).reshape(-1, 2), axis=0, return_inverse=True)
    means = [
        weight @ (pcf(np.hypot(a + dx * t[:, None], b + dy * t)) - 1) @ weight for a, b in distinct
    ]
    return np.array(means)[place].reshape(lags.shape[:2])


def design(scheme):
    return np.column_stack([np.ones(len(scheme)), scheme.covariates["z"]])


def variance(mean, c):
    return np.diag(mean) + np.outer(mean, mean) * c


def solve(schemes, c, method="ql", working=None, mass=0.0):
    """Estimates and their sandwich. ``working`` is the C of the weights, if it is tapered."""
    z = np.vstack([design(scheme) for scheme in schemes])
    area, counts = (
        np.concatenate([getattr(s, name) for s in schemes]) for name in ("weights", "counts")
    )

    def mean(beta):
        return area * np.exp(z @ beta)

    def root(weights, start):
        return optimize.fsolve(
            lambda beta: weights(beta).T @ (counts - mean(beta)), start, xtol=1e-11
        )

    first = root(lambda beta: z, [np.log(counts.sum() / area.sum()), 0])
    g = np.sqrt(np.outer(mean(first), mean(first))) * (c if working is None else working)

    def weights(beta):
        if method != "ql":
            return z / (1 + mass * np.exp(z @ first))[:, None]
        half = np.sqrt(mean(beta))[:, None]
        return np.linalg.solve(np.eye(len(g)) + g, half * z) / half

    beta = root(weights, first)
    f, mu = weights(beta), mean(beta)
    bread = np.linalg.inv(f.T @ (mu[:, None] * z))
    return beta, bread @ f.T @ variance(mu, c) @ f @ bread.T

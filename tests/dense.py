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


def mixture_at(pcf, east, north):
    total = 0
    for variance, scale, stretch, bearing in pcf.components:
        turned = (np.asarray(north) + 1j * np.asarray(east)) * np.exp(-1j * np.radians(bearing))
        total += variance * np.exp(
            -(turned.real**2 / stretch + turned.imag**2 * stretch) / scale**2
        )
    return total


def mixture_between(pcf, x, y, cell_size=None, parts=60):
    """C between cells at x and y: at their centres, or averaged if they have a size."""
    lags = np.subtract.outer(x, x) + 1j * np.subtract.outer(y, y)
    if cell_size is None:
        return mixture_at(pcf, lags.real, lags.imag)
    t = (np.arange(-parts, parts) + 0.5) / parts
    weight, (dx, dy) = (1 - np.abs(t)) / parts, cell_size
    distinct, place = np.unique(lags.round(10), return_inverse=True)
    means = [
        weight @ mixture_at(pcf, lag.real + dx * t[:, None], lag.imag + dy * t) @ weight
        for lag in distinct
    ]
    return np.array(means)[place].reshape(lags.shape)


def solve_levelled(scheme, c):
    """The slope at which generalised least squares finds none left, with Σμ set to the count."""
    z, counts = design(scheme), scheme.counts

    def parts(slope):
        shape = scheme.weights * np.exp(slope * z[:, 1])
        level = counts.sum() / shape.sum()
        mean = level * shape
        gradient = mean[:, None] * z
        f = np.linalg.solve(variance(mean, c), gradient)
        return level, mean, gradient, np.linalg.solve(f.T @ gradient, f.T)[1]

    slope = optimize.brentq(lambda b: parts(b)[3] @ (counts - parts(b)[1]), -2, 3, xtol=1e-12)
    level, mean, gradient, pull = parts(slope)
    influence = np.array([(1 - gradient[:, 1].sum() * pull) / counts.sum(), pull])
    return np.array([np.log(level), slope]), influence @ variance(mean, c) @ influence.T

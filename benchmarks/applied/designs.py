"""Each function turns columns of a table into a program's path and its data."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

FOLDER = Path(__file__).parent / "programs"
NORMAL, BINOMIAL, COUNTS = 1, 2, 3


def standard(values):
    values = np.asarray(values, float)
    return (values - values.mean(axis=0)) / values.std(axis=0)


def codes(*columns):
    return pd.MultiIndex.from_arrays([np.asarray(c) for c in columns]).factorize()[0] + 1


def design(size, *columns):
    return np.column_stack([np.ones(size), *columns]).astype(float)


def dummies(column):
    return pd.get_dummies(column, drop_first=True).to_numpy(float)


def within_one(x):
    x = np.asarray(x, float)
    return 2 * (x - x.min()) / np.ptp(x) - 1


def response(family, y):
    if family == NORMAL:
        return dict(family=family, y=np.asarray(y, float), count=[])
    return dict(family=family, y=[], count=np.asarray(y, int))


def slopes(family, y, fixed, varying, group):
    X, Z, g = design(len(y), *fixed), design(len(y), *varying), codes(group)
    unit = float(np.std(y)) if family == NORMAL else 1.0
    sizes = dict(N=len(y), K=X.shape[1], M=Z.shape[1], J=g.max())
    return FOLDER / "slopes.stan", dict(sizes, X=X, Z=Z, g=g, unit=unit, **response(family, y))


def intercepts(family, y, fixed, factors, trials=()):
    X, levels = design(len(y), *fixed), [codes(factor) for factor in factors]
    counts = [level.max() for level in levels]
    return FOLDER / "intercepts.stan", dict(
        N=len(y), K=X.shape[1], F=len(levels), J=sum(counts), X=X,
        g=np.array(levels) + (np.cumsum(counts) - counts)[:, None],
        factor_of=np.repeat(np.arange(len(counts)) + 1, counts), trials=np.asarray(trials, int),
        unit=float(np.std(y)) if family == NORMAL else 1.0, **response(family, y),
    )  # fmt: skip


def horseshoe(family, y, X):
    y, X = standard(y) if family == NORMAL else y, standard(X)
    return FOLDER / "horseshoe.stan", dict(N=len(X), K=X.shape[1], X=X, **response(family, y))


def r2d2(y, X):
    return FOLDER / "r2d2.stan", dict(N=len(X), K=X.shape[1], X=standard(X), y=standard(y))


def splines(y, predictors, size=10):
    """Cubic B-splines under a second-difference penalty, whose null space is the fixed part."""
    knots = np.linspace(-1 - 6 / (size - 3), 1 + 6 / (size - 3), size + 4)
    whiten = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
    blocks = [BSpline(knots, whiten, 3)(within_one(x)) for x in predictors]
    X, B = design(len(y), *map(standard, predictors)), np.hstack(blocks)
    return FOLDER / "splines.stan", dict(
        N=len(y), K=X.shape[1], F=len(blocks), J=B.shape[1], X=X, B=B - B.mean(axis=0),
        smooth_of=np.repeat(np.arange(len(blocks)) + 1, size - 2), y=standard(y),
    )  # fmt: skip


def hsgp(y, x, processes, size=25):
    return FOLDER / "hsgp.stan", dict(N=len(y), J=size, P=processes, x=within_one(x), y=standard(y))


def latent_gp(counts):
    x = within_one(np.arange(len(counts)))
    return FOLDER / "latent_gp.stan", dict(N=len(x), x=x, count=np.asarray(counts, int))


def bym2(counts, exposure):
    """On a grid, with each cell's four neighbours."""
    cell = np.arange(counts.size).reshape(counts.shape)
    left = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()]
    right = np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    differences = np.eye(counts.size)[left] - np.eye(counts.size)[right]
    scaling = np.exp(np.log(np.linalg.pinv(differences.T @ differences).diagonal()).mean())
    return FOLDER / "bym2.stan", {
        "N": counts.size, "E": len(left), "from": left + 1, "to": right + 1, "scaling": scaling,
        "count": counts.ravel().astype(int), "log_exposure": np.log(exposure).ravel(),
    }  # fmt: skip


def trend(y, seasons):
    season = np.arange(len(y)) % seasons + 1
    return FOLDER / "trend.stan", dict(N=len(y), S=seasons, season=season, y=standard(y))


def factors(Y, factor_of):
    sizes = dict(N=len(Y), P=Y.shape[1], F=max(factor_of))
    return FOLDER / "factors.stan", dict(sizes, factor_of=factor_of, Y=standard(Y))


def oral_dose(subject, dose, time, y):
    g = codes(subject)
    data = dict(N=len(y), J=g.max(), g=g, dose=dose, time=time, y=y)
    return FOLDER / "oral_dose.stan", {name: np.asarray(value) for name, value in data.items()}

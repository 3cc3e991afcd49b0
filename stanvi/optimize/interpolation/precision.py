"""A precision matrix of a given form: measured, factorised, and ready to solve and draw with."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from stanvi._typing import Array
from stanvi.linalg.dense import SINGULAR, positive_root
from stanvi.linalg.products import Products, RejectedError
from stanvi.optimize.interpolation.form import Form, nystrom

_LEAST_LEFT = 0.01
_RIDGES = 0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0  # on the diagonal, as a share of it
_HUB_ITERATIONS, _HUB_TOLERANCE = 20, 0.005  # in the variance of a hub, as a share of it
_DEPENDENT = 1e-6  # a search direction's curvature, as a share of the largest


class LocalPrecision:
    """LDL′ + Y′Y: that of the local coordinates, given the hubs."""

    def __init__(self, form: Form, products: Products) -> None:
        size, colouring = form.local, form.colouring
        self.constraints = nystrom(form.narrow, products(form.narrow)[:, :size])  # Y
        steps = form.signs * products.unit[:size]
        probes = (form.colours == np.arange(form.colours.max() + 1)[:, None]) * steps
        responses = products(probes)[:, :size] - (probes @ self.constraints.T) @ self.constraints
        entries = responses[form.colours[colouring.moved], colouring.read] / steps[colouring.moved]
        entries = colouring.symmetric(entries)
        # A density that isn't log-concave here is still about as wide as its curvature's size says.
        entries[colouring.diagonal] = self.diagonal = np.abs(entries[colouring.diagonal])
        matrix = colouring.matrix(entries).T
        self._factors = _factorised(matrix, self.diagonal)
        self.constraints = _beyond(matrix, self.constraints, form.narrow)
        self.lower, self.pivots = self._factors.L, self._factors.U.diagonal()
        solved = self._solve_sparse(self.constraints)
        self._gains, axes = np.linalg.eigh(solved @ self.constraints.T)
        self.constraints, self._solved = axes.T @ self.constraints, axes.T @ solved

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum() + np.log1p(self._gains).sum())

    @property
    def narrowed(self) -> Array:
        """K, such that I − K′Y turns draws of the sparse part into draws of the whole."""
        return self._solved * ((1 - (1 + self._gains) ** -0.5) / self._gains)[:, None]

    def solve(self, vectors: Array) -> Array:
        along = vectors @ self._solved.T / (1 + self._gains)
        return self._solve_sparse(vectors) - along @ self._solved

    def color(self, noise: Array) -> Array:
        draws = self._solve_sparse((self.lower @ (noise * np.sqrt(self.pivots)).T).T)
        return draws - (draws @ self.constraints.T) @ self.narrowed

    def _solve_sparse(self, vectors: Array) -> Array:
        return self._factors.solve(vectors.T).T


class Precision:
    """With the hubs. Their `directions`, in which the local coordinates follow them, come from the
    true matrix and not the sparse one: they are long and narrow, and the background adds up there.
    """

    def __init__(self, form: Form, products: Products, guess: Array | None) -> None:
        self.local, size = LocalPrecision(form, products), form.local
        hubs = len(form.others) - size
        directions = np.eye(hubs, len(form.others), size) if guess is None else guess.copy()
        self.hub_root = _follow(directions, products, self.local)  # of the hubs' own precision
        self.directions = directions
        self.unit = np.append(self.local.diagonal**-0.5, products.unit[size:])

    @property
    def log_determinant(self) -> float:
        return self.local.log_determinant + 2 * float(np.log(self.hub_root.diagonal()).sum())

    def solve(self, vector: Array) -> Array:
        size, root = len(self.local.pivots), self.hub_root
        solved = np.linalg.solve(root @ root.T, self.directions @ vector) @ self.directions
        solved[:size] += self.local.solve(vector[None, :size])[0]
        return solved

    def color(self, noise: Array) -> Array:
        size = len(self.local.pivots)
        draws = np.linalg.solve(self.hub_root.T, noise[:, size:].T).T @ self.directions
        draws[:, :size] += self.local.color(noise[:, :size])
        return draws


def _beyond(matrix: Any, constraints: Array, narrow: Array) -> Array:
    """Y, less the curvature that the sparse matrix already has in the narrow directions."""
    whitened = np.linalg.pinv(narrow @ constraints.T) @ narrow
    held, axes = np.linalg.eigh(whitened @ (matrix @ whitened.T))
    return (axes * np.sqrt((1 - held).clip(_LEAST_LEFT))).T @ constraints


def _factorised(matrix: Any, diagonal: Array) -> Any:
    """In the order given, and with the least ridge that makes it positive definite."""
    for ridge in _RIDGES if np.isfinite(matrix.data).all() and diagonal.all() else ():
        ridged = matrix + sparse.diags_array(ridge * diagonal) if ridge else matrix
        try:
            factors = splu(sparse.csc_array(ridged), "NATURAL", diag_pivot_thresh=0)
        except RuntimeError:  # exactly singular
            continue
        if (factors.U.diagonal() > SINGULAR * diagonal).all():
            return factors
    raise RejectedError


def _follow(directions: Array, products: Products, local: LocalPrecision) -> Array:
    """Moves each direction's local part to its conditional mean, by block conjugate gradients.

    It returns the Cholesky factor of the curvature in the directions.
    """
    size, responses = len(local.pivots), products(directions)
    last = np.zeros((2, 0, size))  # the last search directions, of unit curvature, and responses
    for left in range(_HUB_ITERATIONS, -1, -1):
        curvature, residuals = directions @ responses.T, responses[:, :size]
        if not np.isfinite(root := positive_root((curvature + curvature.T) / 2)).all():
            raise RejectedError
        search = local.solve(residuals)
        if not (left and len(root)):
            break
        search, whitened = (solve_triangular(root, v, lower=True) for v in (search, residuals))
        if np.vecdot(search, whitened).max() < _HUB_TOLERANCE:
            break
        search -= (search @ last[1].T) @ last[0]
        moved = products(search)
        curvatures, axes = np.linalg.eigh(search @ moved[:, :size].T)
        if not (kept := curvatures > _DEPENDENT * abs(curvatures[-1])).any():
            break
        scaling = (axes[:, kept] / np.sqrt(curvatures[kept])).T
        search, moved = scaling @ search, scaling @ moved
        lengths = residuals @ search.T
        directions[:, :size] -= lengths @ search
        responses -= lengths @ moved
        last = np.array([search, moved[:, :size]])
    return root

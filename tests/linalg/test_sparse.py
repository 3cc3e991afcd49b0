"""Sparse algebra, against dense matrices."""

import numpy as np
import pytest
from scipy import sparse

import stanvi
from stanvi.linalg.cholesky import Factors, Layout
from stanvi.linalg.hessians import Hessians
from stanvi.linalg.ordering import find_ordering
from stanvi.linalg.pattern import find_pattern
from stanvi.target import MeteredTarget


def chain(size):
    return sparse.eye_array(size, k=1)


def groups(size):
    """Pairs, each tied to three global coordinates."""
    pairs = sparse.kron(sparse.eye_array((size - 3) // 2), np.ones((2, 2)))
    return sparse.block_array([[pairs, np.ones((pairs.shape[0], 3))], [None, np.ones((3, 3))]])


def crossed(size):
    seen = np.random.default_rng(0).random((size - 20, 20)) < 0.6
    return sparse.block_array([[None, sparse.csr_array(seen)], [sparse.csr_array(seen.T), None]])


def lattice(size):
    line = chain(int(size**0.5))
    return sparse.kronsum(line, line)


every_shape = pytest.mark.parametrize("shape", [chain, groups, crossed, lattice])


def precision(shape, size, seed=0):
    links = sparse.triu(shape(size), 1).tocsr().astype(float)
    links.eliminate_zeros()
    links.data = np.random.default_rng(seed).uniform(0.2, 1, links.nnz)
    links = links + links.T
    return (sparse.diags_array(links.sum(axis=0) + 1) - links).tocsr()


def laid_out(shape, size):
    """The layout, the lower triangle's places, and three matrices in the order of elimination."""
    matrices = [precision(shape, size, seed) for seed in range(3)]
    order, ends = find_ordering(matrices[0].astype(bool))
    dense = np.array([matrix.toarray()[order][:, order] for matrix in matrices])
    rows, columns = np.tril(dense[0]).nonzero()
    return Layout(len(order), rows, columns, ends), rows, columns, dense


def factorised(layout, rows, columns, dense, inverts=False):
    entries = np.zeros((layout.length, len(dense)))
    entries[layout.slots(rows, columns)] = dense[:, rows, columns].T
    return Factors.of(layout, entries, inverts)


@every_shape
def test_factors_are_lapacks(shape):
    layout, *_, dense = parts = laid_out(shape, 225)
    factors, lower = factorised(*parts), np.linalg.cholesky(dense)
    vectors = np.random.default_rng(1).normal(size=(layout.size, 3))
    stacked = vectors.T[..., None]
    inverted = factorised(*parts, inverts=True)
    assert layout.stages
    np.testing.assert_allclose(inverted.log_determinant, factors.log_determinant)
    np.testing.assert_allclose(2 * factors.log_determinant, np.linalg.slogdet(dense)[1])
    for found, expected in (
        (factors.solve(vectors), np.linalg.solve(lower, stacked)),
        (factors.solve_transposed(vectors), np.linalg.solve(lower.mT, stacked)),
        (factors.multiply_transposed(vectors), lower.mT @ stacked),
        (inverted.solve(vectors), np.linalg.solve(lower, stacked)),
        (inverted.solve_transposed(vectors), np.linalg.solve(lower.mT, stacked)),
    ):
        np.testing.assert_allclose(found, expected[..., 0].T, atol=1e-10)


@every_shape
def test_gradient_through_the_factors(shape):
    layout, rows, columns, dense = parts = laid_out(shape, 225)
    factors, rng = factorised(*parts, inverts=True), np.random.default_rng(2)
    whitened, right = rng.normal(size=(2, 2, layout.size, 3))
    solved = np.array([factors.solve_transposed(vectors) for vectors in whitened])
    gradient = factors.pull_back(whitened, solved, right)[layout.slots(rows, columns)]
    direction = np.zeros_like(dense)
    direction[:, rows, columns] = direction[:, columns, rows] = rng.normal(size=len(rows))

    def objective(length):
        lower = np.linalg.cholesky(dense + length * direction)
        return -np.einsum("kid,dij,kjd->d", solved, lower, right) - np.linalg.slogdet(lower)[1]

    expected = (objective(1e-6) - objective(-1e-6)) / 2e-6
    np.testing.assert_allclose(direction[0, rows, columns] @ gradient, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [chain, groups])
def test_storage_is_linear_in_the_size_and_stages_are_few(shape):
    def layout(size):
        matrix = precision(shape, size)
        order, ends = find_ordering(matrix.astype(bool))
        return Layout(len(order), *matrix[order][:, order].nonzero(), ends)

    small, large = layout(1001), layout(10_001)
    assert large.length < 11 * small.length < 11 * 8 * 1001
    assert len(large.stages) < 15


def test_a_large_dense_pattern_is_declined():
    assert find_ordering(sparse.csr_array(np.ones((700, 700), dtype=bool))) is None


@every_shape
def test_pattern_and_entries_come_from_far_fewer_gradients_than_coordinates(shape):
    matrix = precision(shape, 1601)
    size, rng = matrix.shape[0], np.random.default_rng(3)
    model = stanvi.Model.from_function(lambda x: (0.0, -(matrix @ x)), size)
    target, point = MeteredTarget(model._loaded.backend), rng.normal(size=size)
    steps, base = rng.uniform(0.5, 1, size), -(matrix @ point)
    pattern = find_pattern(
        lambda moved: target.log_density_gradient(point + moved * steps)[1] != base, size
    )
    assert (matrix.astype(bool) > pattern).nnz == 0
    assert pattern.nnz < 1.05 * matrix.nnz
    hessians = Hessians(target, np.arange(size), np.ones(size), pattern)
    found = hessians.matrix(hessians.at(point, 1e-4).precision)
    assert abs(found - matrix).max() < 1e-6
    assert target.gradient_evaluations < size / 5

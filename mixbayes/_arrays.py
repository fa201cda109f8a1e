"""Array types, and small-matrix algebra over many groups at once."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]
# Up to this size SciPy's LAPACK starts no threads, which would fight those of NumPy's.
_SMALL = 32
_TRIANGLE, _IDENTITY = np.tri(_SMALL), np.eye(_SMALL)
_IDENTITY.flags.writeable = False


def chunks(length: int, width: int = 1, numbers: int = 2**20) -> Iterator[slice]:
    """Cut `length` items of `width` numbers each into slices of about `numbers` numbers."""
    step = max(1, numbers // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def identity(size: int) -> Array:
    """Return an identity matrix that is not to be written to."""
    return _IDENTITY[:size, :size] if size <= _SMALL else np.eye(size)


def submatrix(matrix: Array, index: Array) -> Array:
    """Return the same rows and columns of a square matrix."""
    return matrix.take(index, 0).take(index, 1)


def numbers(*arrays: Array) -> list[float]:
    """List the entries of some small arrays."""
    return [*chain.from_iterable(array.ravel().tolist() for array in arrays)]


def is_same(point: list[float], other: list[float]) -> bool:
    """Tell whether two points differ only by rounding."""
    return point == other or all(abs(a - b) <= 1e-13 * abs(a) + 1e-18 for a, b in zip(point, other))


def is_within(inner: Array, outer: Array) -> bool:
    """Tell whether rows with the same `inner` code always have the same `outer` one."""
    parent = np.empty(inner.max() + 1, int)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor. For a small matrix, NumPy's checks outlast the work."""
    if not 0 < len(matrix) <= _SMALL:
        return np.linalg.cholesky(matrix)
    lower, failed = lapack.dpotrf(matrix, True)
    if failed or not lower[-1, -1] > 0:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return lower


def solve(matrix: Array, right: Array) -> Array:
    """Solve a linear system, with as little overhead."""
    if len(matrix) > _SMALL or not 0 < right.size <= _SMALL**2:
        return np.linalg.solve(matrix, right)
    *_, solution, failed = lapack.dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return solution


def invert_lower(lower: Array) -> Array:
    """Invert a Cholesky factor, with as little overhead."""
    if 0 < len(lower) <= _SMALL:
        return lapack.dtrtri(lower, True)[0]
    return _invert_lower(lower[None].copy())[0]


def inverse_root(matrices: Array) -> Array:
    """Return lower-triangular W with W'W the inverse of each positive definite matrix."""
    n_matrices, size = matrices.shape[:2]
    if size in (1, 2):
        return _small_inverse_root(matrices)
    if n_matrices < 8 * size:
        return _invert_lower(np.linalg.cholesky(matrices))
    # Elimination along the stack beats one LAPACK call per matrix several times over.
    inverse = np.empty(matrices.shape)
    for part in chunks(n_matrices, size * size, 2**16):
        rows = np.ascontiguousarray(matrices[part].transpose(1, 2, 0))
        out = np.zeros(rows.shape)
        for i in range(size):
            lower = np.einsum("jkm,km->jm", out[:i, :i], rows[i, :i])
            out[i, i] = _over_root(rows[i, i] - np.einsum("jm,jm->m", lower, lower))
            out[i, :i] = np.einsum("jm,jkm->km", lower, out[:i, :i]) * -out[i, i]
        inverse[part] = out.transpose(2, 0, 1)
    return inverse


def _small_inverse_root(matrices: Array) -> Array:
    if matrices.shape[1] == 1:
        return _over_root(matrices)
    inverse, first, shared = np.zeros(matrices.shape), matrices[:, 0, 0], matrices[:, 1, 0]
    inverse[:, 0, 0] = _over_root(first)
    slope = shared / first
    inverse[:, 1, 1] = last = _over_root(matrices[:, 1, 1] - slope * shared)
    inverse[:, 1, 0] = -slope * last
    return inverse


def _over_root(pivots: Array) -> Array:
    if np.count_nonzero(pivots > 0) < pivots.size:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return 1 / np.sqrt(pivots)


def _invert_lower(lower: Array) -> Array:
    """Invert by halves, in place."""
    cut = lower.shape[1] // 2
    if lower.shape[1] < 8:
        lower[:] = np.linalg.inv(lower)
    elif lower.shape[1] <= _SMALL:
        for each in lower:
            each[:] = invert_lower(each)
    else:
        top, bottom = _invert_lower(lower[:, :cut, :cut]), _invert_lower(lower[:, cut:, cut:])
        lower[:, cut:, :cut] = -bottom @ (lower[:, cut:, :cut] @ top)
    return lower


def product(left: Array, right: Array) -> Array:
    """Multiply matrices or stacks of them. NumPy's own product is slow for many tiny ones."""
    inner = left.shape[-1]
    if len(left) > 100 and left.ndim == right.ndim == 3:
        if len(left) > 2000 and 0 < inner <= 2 and 1 < left.shape[1] * right.shape[2] <= 8:
            return _by_entry(left, right)
        if inner > 1 and right.shape[2] == 1:
            return apply(left, right[:, :, 0])[:, :, None]
    return left * right if inner == 1 else left @ right


def _by_entry(left: Array, right: Array) -> Array:
    out = np.empty((len(left), left.shape[1], right.shape[2]))
    for part in chunks(len(left), numbers=2**13):
        for i, k in np.ndindex(out.shape[1:]):
            entry = left[part, i, 0] * right[part, 0, k]
            for j in range(1, left.shape[2]):
                entry += left[part, i, j] * right[part, j, k]
            out[part, i, k] = entry
    return out


def log_diagonal(matrices: Array) -> Array:
    """Return the sum of the logarithms of each matrix's diagonal."""
    return np.add.reduce(np.log(matrices.diagonal(0, 1, 2).T, order="C"))


def log_determinant(whiteners: Array) -> float:
    """Return the log-determinant of a block diagonal matrix, from its blocks' `inverse_root`."""
    return -2 * float(np.log(whiteners.diagonal(0, 1, 2).T, order="C").sum())


def total(stack: Array) -> Array:
    """Add up a stack. NumPy's own sum is slow along the first axis of small matrices."""
    if len(stack) < 50:
        return np.add.reduce(stack)
    flat = stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return (np.ones(len(stack)) @ flat).reshape(stack.shape[1:])


def premultiply(left: Array, matrices: Array) -> Array:
    """Multiply one matrix by each matrix of a stack, in a single BLAS call if they are small."""
    (n_matrices, n_rows, n_columns), height = matrices.shape, len(left)
    if n_rows == height == 1:
        return left.item() * matrices
    if n_matrices < 1000 or n_rows * n_columns > 16:
        return product(left, matrices)
    flat = matrices.reshape(n_matrices, n_rows * n_columns) @ np.kron(left.T, np.eye(n_columns))
    return flat.reshape(n_matrices, height, n_columns)


def times(matrices: Array, right: Array) -> Array:
    """Multiply each matrix of a stack by one matrix or vector, in a single BLAS call."""
    n_matrices, n_rows, n_columns = matrices.shape
    product = matrices.reshape(n_matrices * n_rows, n_columns).dot(right)
    return product.reshape(n_matrices, n_rows, *right.shape[1:])


def sandwich(matrices: Array, bread: Array) -> Array:
    """Return bread' M bread for each symmetric matrix M."""
    n_matrices, (size, width) = len(matrices), bread.shape
    if size * width > 36:
        return bread.T @ times(matrices, bread)
    both = (bread[:, None, :, None] * bread[:, None]).reshape(size * size, width * width)
    return (matrices.reshape(n_matrices, size * size) @ both).reshape(n_matrices, width, width)


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its own vector."""
    if vectors.shape[1] == 1:
        return matrices[:, :, 0] * vectors
    return np.einsum("mij,mj->mi", matrices, vectors)


def outer(left: Array, right: Array) -> Array:
    """Return the outer product of each pair of vectors."""
    if len(left) < 200:
        return left[:, :, None] * right[:, None]
    return np.einsum("mi,mj->mij", left, right)


def summed_kronecker(left: Array, right: Array) -> Array:
    """Return the sum over the stack of the Kronecker products of two matrices."""
    (n_matrices, a, b), (_, c, d) = left.shape, right.shape
    products = left.reshape(n_matrices, a * b).T @ right.reshape(n_matrices, c * d)
    return products.reshape(a, b, c, d).transpose(0, 2, 1, 3).reshape(a * c, b * d)


def summed_products(left: Array, right: Array) -> Array:
    """Return the sum over the stack of left' right."""
    n_rows = left.shape[0] * left.shape[1]
    return left.reshape(n_rows, left.shape[2]).T @ right.reshape(n_rows, right.shape[2])


def exceeds(matrix: Array, least: float) -> bool:
    """Tell whether every eigenvalue of a symmetric matrix is above `least`."""
    try:
        cholesky(matrix - least * identity(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def psd_root(matrices: Array) -> Array:
    """Return F with FF' the nearest positive semidefinite matrix, for one matrix or a stack."""
    if matrices.shape[-1] == 1:
        return np.sqrt(np.maximum(matrices, 0))
    sd = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)))[..., None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(matrices / unit / unit.mT)
    return sd * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def lower_root(factor: Array) -> Array:
    """Return lower-triangular L, with no negative diagonal, such that LL' = factor factor'."""
    size, width = factor.shape
    padded = np.zeros((max(size, width), size))
    padded[:width] = factor.T
    if 0 < size <= _SMALL:
        lower = lapack.dgeqrf(padded)[0][:size].T * _TRIANGLE[:size, :size]
    else:
        lower = np.asarray(np.linalg.qr(padded, mode="r")).T if size else padded[:0]
    return lower * np.copysign(1.0, lower.diagonal())


def coordinates(inner: Array, basis: Array) -> Array | None:
    """Return `inner`'s columns as combinations of `basis`, or None if they are not."""
    scale = np.linalg.norm(basis, axis=0).clip(1e-300)
    solution = np.linalg.lstsq(basis / scale, inner, rcond=1e-13)[0] / scale[:, None]
    miss = np.linalg.norm(inner - basis @ solution, axis=0)
    size = np.linalg.norm(inner - inner.mean(axis=0), axis=0) + 1e-3 * np.linalg.norm(inner, axis=0)
    return solution if (miss <= 1e-6 * size).all() else None


def read_only(array: Array) -> Array:
    """Lock an array that the package owns against writes."""
    array.flags.writeable = False
    return array

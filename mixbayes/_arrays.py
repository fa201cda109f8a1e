"""Array types, and small-matrix algebra over many groups at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def chunks(length: int, width: int = 1, numbers: int = 2**20) -> Iterator[slice]:
    """Cut `length` items of `width` numbers each into slices of about `numbers` numbers."""
    step = max(1, numbers // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def inverse_root(matrices: Array) -> Array:
    """Return lower-triangular W with W'W the inverse of each positive definite matrix."""
    n_matrices, size = matrices.shape[:2]
    if size == 1:
        if not (matrices > 0).all():
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return 1 / np.sqrt(matrices)
    if n_matrices < 8 * size:
        return _invert_lower(np.linalg.cholesky(matrices))
    # Elimination along the stack beats one LAPACK call per matrix several times over.
    inverse = np.empty(matrices.shape)
    for part in chunks(n_matrices, size * size, 2**16):
        rows = np.ascontiguousarray(matrices[part].transpose(1, 2, 0))
        out = np.zeros(rows.shape)
        for i in range(size):
            lower = np.einsum("jkm,km->jm", out[:i, :i], rows[i, :i])
            pivot = rows[i, i] - np.einsum("jm,jm->m", lower, lower)
            if not (pivot > 0).all():
                raise np.linalg.LinAlgError("Matrix is not positive definite")
            out[i, i] = pivot**-0.5
            out[i, :i] = np.einsum("jm,jkm->km", lower, out[:i, :i]) * -out[i, i]
        inverse[part] = out.transpose(2, 0, 1)
    return inverse


def _invert_lower(lower: Array) -> Array:
    """Invert by halves, in place. SciPy's routine runs in a second BLAS, which fights NumPy's."""
    cut = lower.shape[1] // 2
    if cut < 16:
        lower[:] = np.linalg.inv(lower)
    else:
        top, bottom = _invert_lower(lower[:, :cut, :cut]), _invert_lower(lower[:, cut:, cut:])
        lower[:, cut:, :cut] = -bottom @ (lower[:, cut:, :cut] @ top)
    return lower


def product(left: Array, right: Array) -> Array:
    """Multiply matrices or stacks of them. NumPy's own product is slow for stacks of vectors."""
    if left.shape[-1] == 1:
        return left * right
    if right.shape[-1] == 1 and left.ndim == right.ndim == 3 and len(left) > 100:
        return apply(left, right[:, :, 0])[:, :, None]
    return left @ right


def log_diagonal(matrices: Array) -> Array:
    """Return the sum of the logarithms of each matrix's diagonal."""
    return np.log(np.einsum("mii->mi", matrices)).sum(axis=1)


def times(matrices: Array, right: Array) -> Array:
    """Multiply each matrix of a stack by one matrix or vector, in a single BLAS call."""
    n_matrices, n_rows, n_columns = matrices.shape
    product = matrices.reshape(n_matrices * n_rows, n_columns) @ right
    return product.reshape(n_matrices, n_rows, *right.shape[1:])


def sandwich(matrices: Array, bread: Array) -> Array:
    """Return bread' M bread for each symmetric matrix M."""
    n_matrices, (size, width) = len(matrices), bread.shape
    if size * width > 36:
        return bread.T @ times(matrices, bread)
    both = np.einsum("ac,bd->abcd", bread, bread).reshape(size * size, width * width)
    return (matrices.reshape(n_matrices, size * size) @ both).reshape(n_matrices, width, width)


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its own vector."""
    return np.einsum("mij,mj->mi", matrices, vectors)


def outer(left: Array, right: Array) -> Array:
    """Return the outer product of each pair of vectors."""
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


def psd_root(matrices: Array) -> Array:
    """Return F with FF' the nearest positive semidefinite matrix, for one matrix or a stack."""
    sd = np.sqrt(np.abs(np.einsum("...ii->...i", matrices)))[..., None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(matrices / unit / unit.mT)
    return sd * vectors * np.sqrt(values.clip(0))[..., None, :]


def lower_root(factor: Array) -> Array:
    """Return lower-triangular L, with no negative diagonal, such that LL' = factor factor'."""
    size = len(factor)
    padded = np.hstack([factor, np.zeros((size, max(0, size - factor.shape[1])))])
    lower = np.asarray(np.linalg.qr(padded.T, mode="r")).T if size else np.zeros((0, 0))
    return lower * np.where(lower.diagonal() < 0, -1.0, 1.0)


def read_only(array: Array) -> Array:
    """Lock an array that the package owns against writes."""
    array.flags.writeable = False
    return array

"""The few operations on K x K matrices that the compiled walk needs, to follow the likelihood exactly.

At a few dozen rows, a call to NumPy would cost more than the arithmetic.
"""

import math

import numpy as np

from terrakin.model.covariance import Array
from terrakin.runtime.jit import helper, inline, reduction

# Rows are padded with zeros to a multiple of this, so that all their entries take vector instructions.
ROW_MULTIPLE = 16


@inline
def add_outer(matrix: Array, weight: float, left: Array, right: Array) -> None:
    """Add a multiple of an outer product, in place."""
    for i in range(len(matrix)):
        factor = weight * left[i]
        for j in range(len(right)):
            matrix[i, j] += factor * right[j]


@reduction
def inner(left: Array, right: Array) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@reduction
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """Write a matrix times a vector."""
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@helper
def invert_contrasts(matrix: Array, left_out: Array, work: Array) -> float:
    """Turn a covariance into `contrast_precision` in place, and give the log determinant of its inverse.

    The rows of `left_out` are the patterns that are left out. It gives NaN for a covariance that is not
    valid.
    """
    size, log_determinant = len(matrix), 0.0
    for pattern in left_out:
        multiply(matrix, pattern, work)
        own = inner(work, pattern)
        for i in range(size):
            work[i] -= (own + 1) / 2 * pattern[i]
        add_outer(matrix, -1.0, pattern, work)
        add_outer(matrix, -1.0, work, pattern)
    # The sweep operator (Goodnight 1979), which leaves minus the inverse.
    for k in range(size):
        pivot = matrix[k, k]
        if not pivot > 0:
            return np.nan
        log_determinant += math.log(pivot)
        for i in range(size):
            work[i] = matrix[k, i]
        add_outer(matrix, -1 / pivot, work, work)
        for i in range(size):
            matrix[i, k], matrix[k, i] = work[i] / pivot, work[i] / pivot
        matrix[k, k] = -1 / pivot
    for pattern in left_out:
        add_outer(matrix, 1.0, pattern, pattern)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = -matrix[i, j]
    return log_determinant

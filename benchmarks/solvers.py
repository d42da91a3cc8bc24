"""Sparse solvers that install from wheels (the extra [solvers]), on one circuit: CPU time over SciPy's."""

import time
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from terrakin.landscape.circuit import Circuit
from terrakin.landscape.paths.path_graph import STRAIGHT, edge_ends
from terrakin.runtime.executor import one_blas_thread

_SITES = 50


def _superlu(matrix, right):
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.hstack([factor.solve(part) for part in np.array_split(right, 7, axis=1)])


def _qdldl(matrix, right):
    import qdldl

    return np.transpose(list(map(qdldl.Solver(sparse.csc_matrix(matrix)).solve, right.T)))


def _cholespy(matrix, right):
    import cholespy

    indices, solved = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)), np.zeros(right.shape)
    cholespy.CholeskySolverD(len(right), *indices, matrix.data, cholespy.MatrixType.CSC).solve(
        right.copy("C"), solved
    )
    return solved


def _cvxopt(matrix, right):
    from cvxopt import cholmod, spmatrix
    from cvxopt import matrix as dense

    lower, solved = sparse.tril(matrix).tocoo(), dense(right)
    cholmod.linsolve(spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int)), solved)
    return np.array(solved)


def _pardiso(matrix, right):
    import pypardiso

    return pypardiso.PyPardisoSolver(mtype=2).solve(sparse.csr_matrix(sparse.triu(matrix)), right)


def _pyamg(matrix, right):
    import pyamg

    matrix = sparse.csr_matrix((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)))
    levels = pyamg.ruge_stuben_solver(matrix)
    return np.transpose([levels.solve(column, tol=1e-8, accel="cg") for column in right.T])


def run(quick: bool = False) -> dict[str, float]:
    """One factorisation, and the potentials of 50 sites."""
    figures, rng = {}, np.random.default_rng(0)
    for side in (40,) if quick else (256, 500):
        starts, stops = edge_ends(np.arange(side**2).reshape(side, side), STRAIGHT)
        matrix = Circuit(starts, stops, side**2, np.arange(2)).laplacian(rng.lognormal(size=len(starts)))
        right = np.zeros((matrix.shape[0], _SITES), order="F")
        right[rng.choice(len(right), _SITES), np.arange(_SITES)] = 1
        seconds = {}
        for solver in (_superlu, _qdldl, _cholespy, _cvxopt, _pardiso, *([_pyamg] if side < 500 else [])):
            with suppress(ImportError), one_blas_thread():
                start = time.process_time()
                solved = solver(matrix, right)
                seconds[solver.__name__[1:]] = time.process_time() - start
                np.testing.assert_allclose(matrix @ solved, right, atol=1e-5)
        figures |= {f"{name}_{side**2}_cells": each / seconds["superlu"] for name, each in seconds.items()}
    return figures

"""The inverse of the regularizer's sparse matrix plus the diagonal of the data term."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from invgd.linalg.preconditioners.jacobi import jacobi
from invgd.linalg.quadratic import DATA, Inverse, QuadraticForm

# Up to this size, or this bandwidth, an exact factorisation costs no more than a hierarchy.
_SMALL, _NARROW = 5000, 32


def multigrid(form: QuadraticForm) -> Inverse:
    """One V-cycle of algebraic multigrid (Ruge and Stüben, 1987) on βL + diag(AᴴWA).

    A term of L that is not sparse, such as a wavelet transform's, gives its diagonal.
    """
    if all(gram.operator is None or gram.matrix is None for _, gram in form.priors):
        return jacobi(form)
    matrix = _diagonal_matrix(form.total("diagonal", DATA))
    for factor, gram in form.priors:
        matrix += factor * (_diagonal_matrix(gram.diagonal) if gram.matrix is None else gram.matrix)
    # The flow's matrix is singular, and so is that of a flat image with missing data.
    diagonal = matrix.diagonal()
    matrix += _diagonal_matrix(np.where(diagonal > 0, 1e-12 * diagonal, diagonal.max() or 1.0))
    if form.free is not None:  # An entry held by a bound is cut off from its neighbours.
        keep = _diagonal_matrix(form.free)
        matrix = keep @ matrix @ keep + _diagonal_matrix(matrix.diagonal() * ~form.free)
    solve = _solver(matrix.tocsr())

    def inverse(residual: NDArray) -> NDArray:
        result = solve(residual.real.astype(float))
        if np.iscomplexobj(residual):
            result = result + 1j * solve(residual.imag.astype(float))
        return result.astype(residual.dtype, copy=False)

    return inverse


def regularizer_inverse(form: QuadraticForm) -> Inverse:
    """L⁻¹, for an operator that sees few directions, as rays and potential fields do.

    L⁻¹·(AᴴWA + βL) is β times the identity but for those directions, so conjugate gradients take
    about a step for each (Calvetti and Somersalo, 2005). Any guess at AᴴWA would smear the rest.
    """
    return multigrid(form.with_data_times(0.0))


def _diagonal_matrix(values: NDArray) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array(values.astype(float), format="csr")


def _solver(matrix: scipy.sparse.csr_array) -> Any:
    size = matrix.shape[0]
    if matrix.nnz == size:
        return lambda residual: residual / matrix.data
    bandwidth = np.abs(matrix.indices - np.repeat(np.arange(size), np.diff(matrix.indptr))).max()
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    # PyAMG before 5.3 warns of a sparse array.
    matrix = scipy.sparse.csr_matrix((matrix.data, *indices), shape=matrix.shape)
    if size <= _SMALL or bandwidth <= _NARROW:
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **symmetric).solve
    import pyamg  # Slow to import, and most solves do without it.

    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        # With weights that jump at edges, the second pass cuts the iterations to a third.
        CF=("RS", {"second_pass": True}),
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=100,
        coarse_solver="splu",
    )
    return hierarchy.aspreconditioner().matvec

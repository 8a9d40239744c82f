"""The S+LEAF routines of Delisle et al. (2020) on raw arrays, each differentiable.

For i > j, with `phi` of shape (n - 1, r) and `U`, `V`, `W` of shape (n, r),

    C[i, i] = A[i]
    C[i, j] = sum(U[i] * V[j] * prod(phi[j:i], axis=0)) + F[i, j]
    L[i, j] = sum(U[i] * W[j] * prod(phi[j:i], axis=0)) + G[i, j]

and C = L diag(D) Lᵀ, with ones on the diagonal of L. `F` and `G` are flat: row after row, the
`b[i]` entries from column i - b[i] up to the diagonal. Rows are taken in the order given.
"""

from pymc_spleaf.ops import _fusion, _tables  # noqa: F401  (these register rewrites)
from pymc_spleaf.ops._triangular import dot_lower, dot_upper, factor, solve_lower, solve_upper

__all__ = ["dot_lower", "dot_upper", "factor", "solve_lower", "solve_upper"]

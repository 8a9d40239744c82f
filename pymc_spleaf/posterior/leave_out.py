"""ln p(a group of rows | all other rows), for one draw.

With P = C⁻¹ and a = P r, the prediction residual of group g is P_gg⁻¹ a_g, with covariance P_gg⁻¹.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress

import numpy as np

from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.distributions.engine import Engine
from pymc_spleaf.ops._likelihood import LogLikelihood
from pymc_spleaf.posterior.fitted import Draw
from pymc_spleaf.posterior.rows import restrict_to_rows
from pymc_spleaf.terms._blocks import CovariancePart, Entries, White

# The cost of one more likelihood, per row and per call, in steps of the Leaf recursion.
ROW_COST, CALL_COST = 30, 30_000


def _evaluate_log_likelihood(engine: Engine, residual: np.ndarray, *slots: int) -> list[np.ndarray]:
    """Return ln L, and its gradients for `slots` only."""
    sorted_slots = sorted(slots)
    logp, *gradients = LogLikelihood(engine.layout, sorted_slots).run(
        *engine.get_arguments(residual)
    )
    return [logp, *(gradients[sorted_slots.index(slot)] for slot in slots)]


def solve_covariance(draw: Draw) -> np.ndarray:
    """Return C⁻¹ r."""
    logp, gradient = _evaluate_log_likelihood(draw.engine, draw.residual, 0)
    draw.check_finite(logp)
    return -gradient


def _compute_precision_entries(
    draw: Draw, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return diag(P) and the off-diagonal P[rows, cols].

    They are the gradients with respect to zero-valued terms. At r = 0, no cancellation occurs.
    """
    zeros = np.zeros(len(draw.t))
    parts: list[CovariancePart] = [*draw.parts, White(zeros)]
    if not rows.size:
        engine = Engine(draw.t, parts)
        return -2 * _evaluate_log_likelihood(engine, zeros, engine.white_slot)[1], np.empty(0)
    engine = Engine(draw.t, [Entries(rows, cols, np.zeros(rows.size)), *parts])
    _, white, leaf = _evaluate_log_likelihood(engine, zeros, engine.white_slot, engine.leaf_slot)
    return -2 * white, -leaf[: rows.size]


class PrecisionBlocks:
    """Evaluates all groups in two passes, at a cost quadratic in a group's bandwidth."""

    def __init__(self, members: Sequence[np.ndarray]) -> None:
        sizes = np.array([len(rows) for rows in members])
        self._count = len(members)
        # Groups of one size are solved as a stack.
        self._stacks = []
        for size in np.unique(sizes):
            groups = np.flatnonzero(sizes == size)
            rows = np.array([members[group] for group in groups.tolist()])
            self._stacks.append((groups, rows, np.tril_indices(size, -1)))
        self._rows, self._cols = (
            np.concatenate([rows[:, pairs[side]].ravel() for _, rows, pairs in self._stacks])
            for side in (0, 1)
        )

    def iterate_blocks(self, draw: Draw) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield, for each group size, the group indices, their rows and their stacked P_gg."""
        diagonal, entries = _compute_precision_entries(draw, self._rows, self._cols)
        start = 0
        for groups, rows, (i, j) in self._stacks:
            count, size = rows.shape
            P = np.empty((count, size, size))
            P[:, i, j] = P[:, j, i] = entries[start : start + count * i.size].reshape(count, -1)
            P[:, range(size), range(size)] = diagonal[rows]
            start += count * i.size
            yield groups, rows, draw.check_finite(P)

    def __call__(self, draw: Draw) -> np.ndarray:
        a = solve_covariance(draw)
        result = np.empty(self._count)
        for groups, rows, P in self.iterate_blocks(draw):
            L = np.linalg.cholesky(P)
            z = np.linalg.solve(L, a[rows][..., None])[..., 0]
            result[groups] = (np.log(L.diagonal(0, 1, 2)) - (z**2 + np.log(TWO_PI)) / 2).sum(1)
        return draw.check_finite(result)


def compute_logp_by_deletion(members: Sequence[np.ndarray], draw: Draw) -> np.ndarray:
    """Return ln L of all rows minus ln L without each group: one likelihood per group."""
    n = len(draw.t)

    def compute_logp_without(rows: np.ndarray) -> np.ndarray:
        kept = np.delete(np.arange(n), rows)
        engine = Engine(draw.t[kept], [restrict_to_rows(part, kept, n) for part in draw.parts])
        return _evaluate_log_likelihood(engine, draw.residual[kept])[0]

    full_logp = draw.check_finite(_evaluate_log_likelihood(draw.engine, draw.residual)[0])
    return draw.check_finite(full_logp - np.array([compute_logp_without(rows) for rows in members]))


def make_leave_out_function(t: np.ndarray, codes: np.ndarray) -> Callable[[Draw], np.ndarray]:
    """Return a function for each group's logp, by the cheaper method. `codes` start at 0."""
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    ordered_codes = codes[np.argsort(t, kind="stable")]
    bandwidth = np.arange(len(t)) - np.unique(ordered_codes, return_index=True)[1][ordered_codes]
    is_wide = np.bincount(ordered_codes, bandwidth**2.0) > ROW_COST * len(t) + CALL_COST
    wide, narrow = ([*compress(members, chosen)] for chosen in (is_wide, ~is_wide))
    precision_blocks = PrecisionBlocks(narrow) if narrow else None

    def compute_group_logp(draw: Draw) -> np.ndarray:
        result = np.empty(len(members))
        if wide:
            result[is_wide] = compute_logp_by_deletion(wide, draw)
        if precision_blocks:
            result[~is_wide] = precision_blocks(draw)
        return result

    return compute_group_logp

"""The offsets and the trend of a model's mean, at new times.

A model defines its mean only at the observations. A term that is exactly an offset for each
instrument plus a polynomial in time has a unique extrapolation.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.scalar as scalar
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.values import Tensor, add_values, as_tensor, get_numeric_value
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.graph import substitute_variables
from pymc_spleaf.posterior.orbits import find_orbit_nodes

MAX_DEGREE = 3
MAX_RELATIVE_RESIDUAL = 1e-10  # of the polynomial fit to a term


def _iterate_summands(x: Tensor) -> Iterator[Tensor]:
    """Yield expressions that sum to `x`."""
    op = x.owner.op if x.owner else None
    kind = type(op.scalar_op if isinstance(op, Elemwise) else op)
    if kind in (scalar.Add, scalar.Identity, ViewOp):
        for operand in x.owner.inputs:
            yield from _iterate_summands(operand)
    elif kind is scalar.Sub:
        yield from _iterate_summands(x.owner.inputs[0])
        yield from (-term for term in _iterate_summands(x.owner.inputs[1]))
    else:
        yield x


def _find_instrument_masks(fitted: Fitted) -> dict[Any, np.ndarray]:
    """Return each label's mask of observations, if the mean has a term such as offset[index]."""
    model = fitted.model
    for node in toposort([as_tensor(fitted.whole_mu)]):
        if not type(node.op).__name__.startswith("AdvancedSubtensor") or len(node.inputs) != 2:
            continue
        variable, index = node.inputs[0], get_numeric_value(node.inputs[1])
        if variable.ndim == 1 and index is not None and index.shape == fitted.t.shape:
            (dim,) = model.named_vars_to_dims.get(variable.name) or (None,)
            labels = model.coords.get(dim) or range(index.max() + 1)
            return {label: index == k for k, label in enumerate(labels) if k in index}
    return {}


def get_instrument_mask(fitted: Fitted, instrument: Any) -> np.ndarray:
    """Return the observations of `instrument`; all of them if the mean has one offset."""
    return _find_instrument_masks(fitted).get(instrument, np.ones(len(fitted.t), bool))


def _build_offset_columns(fitted: Fitted, instrument: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the design matrix of the offsets, and its row for `instrument`."""
    rows = _find_instrument_masks(fitted)
    if len(rows) < 2:
        return np.ones((len(fitted.t), 1)), np.ones(1)
    if instrument not in rows:
        raise ValueError(f"The mean differs by instrument: set instrument to one of {list(rows)}.")
    return np.column_stack(list(rows.values())), np.array([x == instrument for x in rows])


def extrapolate_baseline(fitted: Fitted, t_new: np.ndarray, instrument: Any) -> Tensor:
    """Return the mean without planets at `t_new`. Warn of terms that cannot be extrapolated."""
    offsets, instrument_row = _build_offset_columns(fitted, instrument)
    mu = as_tensor(fitted.whole_mu)
    zeros = {node.outputs[0]: pt.zeros_like(node.outputs[0]) for node in find_orbit_nodes(mu)}
    terms = [
        pt.broadcast_to(fitted.select_member(term), fitted.t.shape)
        for term in substitute_variables(list(_iterate_summands(mu)), zeros)
    ]
    evaluate = fitted.evaluator.compile_expressions(terms)
    probes = np.array([evaluate(index) for index in fitted.evaluator.get_probe_indices()])

    def compute_powers(t: np.ndarray, degree: int) -> np.ndarray:
        return ((t - fitted.t.mean()) / (np.ptp(fitted.t) or 1))[:, None] ** np.arange(
            1, degree + 1
        )

    extrapolated = []
    omitted = np.zeros_like(probes[:, 0])
    for term, values in zip(terms, probes.swapaxes(0, 1), strict=True):
        for degree in range(MAX_DEGREE + 1):
            design = np.hstack([offsets, compute_powers(fitted.t, degree)])
            inverse = np.linalg.pinv(design)
            max_residual = np.abs(values - values @ inverse.T @ design.T).max()
            # Without residual degrees of freedom, any term would fit exactly.
            is_overdetermined = not degree or np.linalg.matrix_rank(design) == design.shape[
                1
            ] < len(design)
            if is_overdetermined and max_residual <= MAX_RELATIVE_RESIDUAL * np.abs(values).max():
                new_design = np.hstack(
                    [np.tile(instrument_row, (len(t_new), 1)), compute_powers(t_new, degree)]
                )
                extrapolated.append(pt.dot(new_design, pt.dot(inverse, term)))
                break
        else:
            omitted += values
    if omitted.any():
        emit_warning(
            Diagnostic(
                Code.OMITTED_COMPONENT,
                f"Part of the mean of {fitted.name!r} is known only at the data, as a regressor "
                "is, and is left out of mu. There its RMS is about "
                f"{np.sqrt(np.mean(omitted**2)):.2g}.",
            ),
            stacklevel=3,
        )
    return add_values(np.zeros(len(t_new)), *extrapolated)

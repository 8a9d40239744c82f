"""Validation of `Planet`'s arguments."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_spleaf._base.inputs import NON_NEGATIVE, Range, as_numbers, as_times, as_value
from pymc_spleaf._base.times import check_resolution
from pymc_spleaf._base.values import (
    Value,
    get_known_shape,
    get_numeric_value,
    is_symbolic,
    unwrap_constant,
)
from pymc_spleaf.distributions import transforms

MAX_T_CONJ_SPACING = 1e-3  # float32 spacing, as in check_resolution


def is_zero(value: Value | None) -> bool:
    return value is not None and not is_symbolic(value) and not np.any(value)


def as_planet_times(t: Any) -> np.ndarray:
    """One row of times, or one for each planet."""
    numbers: Any = get_numeric_value(t) if is_symbolic(t) else t
    if np.ndim(numbers) != 2:
        return as_numbers(as_times(t), "t")
    check_resolution(numbers, "t")
    return as_numbers(numbers, "t")


def as_element(value: Any, label: str, allowed: Range) -> Value | None:
    """Return None, numbers, a float64 expression, or a prior with its original dtype."""
    if value is None and label != "period":
        return None
    validated = as_value(value, label, allowed)
    if transforms.has_unregistered_prior(value if transforms.is_prior(value) else validated):
        raise ValueError(
            f"{label} is computed from a .dist() that is in no model. Pass one .dist() as it is, "
            f'or name the inner variable, as in {label}=pt.exp(pm.Uniform("log_{label}", ...)).'
        )
    if label == "t_conj" and is_symbolic(value) and value.dtype == "float32":
        step = np.spacing(np.float32(np.abs(transforms.get_initial_value(value)).max()))
        if step > MAX_T_CONJ_SPACING:
            raise ValueError(
                f"t_conj is float32, which rounds it to steps of {step:.2g}. Give it as a number "
                "with t_conj_sigma, or set floatX=float64."
            )
    return value if transforms.is_prior(value) else validated


def as_width(sigma: Any, element: str, centre: Value | None) -> Value | None:
    if sigma is None:
        return None
    if centre is None or is_symbolic(unwrap_constant(centre)):
        raise ValueError(f"{element}_sigma needs {element} to be a number, the prior's centre.")
    widths = as_numbers(sigma, f"{element}_sigma", NON_NEGATIVE)[()]
    if widths.any() and not widths.all():
        raise ValueError(f"{element}_sigma must be 0 for all of these planets, or for none.")
    return widths


def infer_planet_axis(arguments: dict[str, Value | None], dims: str | None) -> transforms.Axis:
    """There are several planets if `dims` is given, or the period is a vector."""
    shapes = {label: _infer_shape(x) for label, x in arguments.items() if x is not None}
    shape = shapes["period"][:1]
    if dims is not None:
        lengths = pm.modelcontext(None).dim_lengths
        if not isinstance(dims, str) or dims not in lengths:
            raise ValueError(f"dims must name one of the model's {list(lengths)}, not {dims!r}.")
        shape = (int(lengths[dims].eval(mode="FAST_COMPILE")),)
    if shape == (0,):
        raise ValueError("A Planet needs at least one period.")
    for label, argument_shape in shapes.items():
        if argument_shape not in ((), shape):
            expected = f"one value, or one for each of {shape[0]} planets" if shape else "a scalar"
            if label == "t":
                raise ValueError(
                    f"t must be one row of times, or one for each planet, not {argument_shape[0]}."
                )
            raise ValueError(f"{label} must be {expected}, but has shape {argument_shape}.")
    return transforms.Axis(shape, dims)


def _infer_shape(value: Value) -> tuple[int, ...]:
    shape: Any = get_known_shape(value)
    return np.shape(transforms.get_initial_value(value)) if None in shape else shape

"""The light curve of a star with one transiting companion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.tensor import TensorLike

from pymc_spleaf._base.constants import KEPLER_DENSITY_FACTOR
from pymc_spleaf._base.inputs import (
    ECCENTRICITY,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Range,
    as_value,
    check_resolution,
    guard_range,
)
from pymc_spleaf._base.values import (
    Tensor,
    Value,
    as_tensor,
    get_array_module,
    get_known_shape,
    is_symbolic,
)
from pymc_spleaf.ops._transit import Transit
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude, compute_eccentricity_vector


def compute_a_over_r(stellar_density: Value, period: Value) -> Value:
    return (np.float64(KEPLER_DENSITY_FACTOR) * stellar_density * period**2) ** np.float64(1 / 3)


def compute_cos_inclination(impact: Value, a_over_r: Value, k: Value, h: Value) -> Value:
    """`k` and `h` are e cos ω and e sin ω."""
    return impact / a_over_r * (1 + h) / (1 - k**2 - h**2)


def from_kipping(q1: Value, q2: Value) -> tuple[Value, Value]:
    """The quadratic coefficients, from two that are uniform on (0, 1) (Kipping 2013)."""
    root = get_array_module(q1).sqrt(q1)
    return 2 * root * q2, root * (1 - 2 * q2)


def as_guarded_scalar(value: Any, label: str, allowed: Range = FINITE, ndim: int = 0) -> Value:
    """Validate a scalar or, with `ndim=1`, also a vector with one value per planet."""
    value = as_value(value, label, allowed)
    if value.ndim > ndim:
        raise ValueError(f"{label} must be a scalar, but has shape {get_known_shape(value)}.")
    return guard_range(value, label, allowed)


def as_limb_darkening(value: Any) -> tuple[Value, Value]:
    pair = as_value(value, "limb_darkening")
    if get_known_shape(pair) not in ((2,), (None,)):
        raise ValueError(f"limb_darkening must be a pair, but has shape {get_known_shape(pair)}.")
    if not is_symbolic(pair) and not pair[0] / 3 + pair[1] / 6 < 1:
        raise ValueError(
            f"limb_darkening of {pair.tolist()} gives a total flux that is not positive."
        )
    return pair[0], pair[1]


def as_exposure(value: Any, t: Value) -> Value:
    exposure = as_value(value, "exposure", NON_NEGATIVE)
    shapes = get_known_shape(exposure), get_known_shape(t)
    pairs = zip(*shapes, strict=False)
    is_mismatched = any(None not in pair and pair[0] != pair[1] for pair in pairs)
    if exposure.ndim and (exposure.ndim != t.ndim or is_mismatched):
        raise ValueError(f"exposure must be a scalar or have the shape of t, not {shapes[0]}.")
    return guard_range(exposure, "exposure", NON_NEGATIVE)


def compute_flux_change(
    t: Value, orbit: dict[str, Value], limb_darkening: tuple[Value, Value], exposure: Value
) -> Value:
    """Compute `transit` from validated values. Numeric inputs give a numeric result.

    `orbit` contains the other arguments of `transit`.
    """
    k, h = compute_eccentricity_vector(orbit["ecc"], orbit["omega"])
    elements = (
        orbit["period"],
        orbit["radius_ratio"],
        compute_conjunction_longitude(k, h),
        orbit["t_conj"],
    )
    cos_i = compute_cos_inclination(orbit["impact"], orbit["a_over_r"], k, h)
    geometry = k, h, orbit["a_over_r"], cos_i
    return Transit().apply(t, *elements, *geometry, *limb_darkening, exposure)[0]


def transit(
    t: TensorLike,
    *,
    period: TensorLike,
    t_conj: TensorLike,
    radius_ratio: TensorLike,
    impact: TensorLike,
    a_over_r: TensorLike,
    ecc: TensorLike = 0,
    omega: TensorLike = 0,
    limb_darkening: TensorLike | Sequence[TensorLike] = (0, 0),
    exposure: TensorLike = 0,
) -> Tensor:
    """Compute the change in a star's relative flux: 0 out of transit, and negative in it.

    The elements are scalars. A sampler's proposal that is out of range gives NaN, which
    `SpleafMvNormal` converts to logp = -inf.

    Parameters
    ----------
    t : tensor_like
        Times, of any shape.
    period : tensor_like
        Orbital period, in the unit of `t`.
    t_conj : tensor_like
        Time of conjunction, as in `keplerian`.
    radius_ratio : tensor_like
        The planet's radius, in stellar radii.
    impact : tensor_like
        Sky-projected separation at conjunction, in stellar radii.
    a_over_r : tensor_like
        Semi-major axis, in stellar radii.
    ecc, omega : tensor_like, default 0
        Eccentricity, and the star's argument of periastron in radians, as in `keplerian`.
    limb_darkening : pair of tensor_like, default (0, 0)
        (u₁, u₂), for an intensity of 1 - u₁(1 - μ) - u₂(1 - μ)².
    exposure : tensor_like, default 0
        The flux is averaged over this duration, centred on each time. It is a scalar or has the
        shape of `t`, and has the unit of `t`.

    Returns
    -------
    TensorVariable
        The relative flux minus 1, with the shape of `t`.

    Raises
    ------
    ValueError
        If an element is not a scalar, or a numeric argument is out of range.

    Examples
    --------
    >>> change = ps.transit([0, 1], period=4, t_conj=0, radius_ratio=0.1, impact=0, a_over_r=10)
    >>> 1 + change.eval(mode="FAST_COMPILE").round(6)
    array([0.99, 1.  ])
    """
    check_resolution(t, "t")
    t = as_value(t, "t")
    orbit = {
        "period": as_guarded_scalar(period, "period", POSITIVE),
        "t_conj": as_guarded_scalar(t_conj, "t_conj"),
        "radius_ratio": as_guarded_scalar(radius_ratio, "radius_ratio", NON_NEGATIVE),
        "impact": as_guarded_scalar(impact, "impact"),
        "a_over_r": as_guarded_scalar(a_over_r, "a_over_r", POSITIVE),
        "ecc": as_guarded_scalar(ecc, "ecc", ECCENTRICITY),
        "omega": as_guarded_scalar(omega, "omega"),
    }
    k, h = compute_eccentricity_vector(orbit["ecc"], orbit["omega"])
    cos_i = compute_cos_inclination(orbit["impact"], orbit["a_over_r"], k, h)
    if not is_symbolic(cos_i) and abs(cos_i) > 1:
        raise ValueError(f"impact is {impact}, which is beyond the orbit.")
    return compute_flux_change(
        as_tensor(t), orbit, as_limb_darkening(limb_darkening), as_exposure(exposure, t)
    )

"""The radial velocity of a star with one companion."""

import pytensor.tensor as pt
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import (
    ECCENTRICITY,
    FINITE,
    POSITIVE,
    as_value,
    check_resolution,
    guard_range,
)
from pymc_spleaf._base.values import (
    TWO_PI,
    Tensor,
    Value,
    add_values,
    as_tensor,
    get_array_module,
    multiply_values,
)
from pymc_spleaf.ops._kepler import Kepler, KeplerianOp


def compute_eccentricity_vector(ecc: Value, omega: Value) -> tuple[Value, Value]:
    """Return (e cos ω, e sin ω)."""
    return multiply_values(ecc, get_array_module(omega).cos(omega)), multiply_values(
        ecc, get_array_module(omega).sin(omega)
    )


def compute_conjunction_longitude(k: Value, h: Value) -> Value:
    """M + ω where θ + ω = π/2, in a form that is regular at e = 0."""
    xp = get_array_module(k, h)
    root = xp.sqrt(1 - k**2 - h**2)
    return TWO_PI / 4 - 2 * xp.arctan(k / (1 + root + h)) - root * k / (1 + h)


def keplerian(
    t: TensorLike,
    *,
    period: TensorLike,
    K: TensorLike,
    ecc: TensorLike = 0,
    omega: TensorLike = 0,
    t_peri: TensorLike | None = None,
    t_conj: TensorLike | None = None,
    M0: TensorLike | None = None,
    t_ref: TensorLike | None = None,
) -> Tensor:
    """Compute v = K [cos(θ + ω) + e cos ω], with θ the true anomaly. Positive is receding.

    Specify the phase by exactly one of `t_peri`, `t_conj`, or `M0` with `t_ref`. The arguments
    broadcast against each other; scalar elements are fastest.

    Parameters
    ----------
    t : tensor_like
        Times.
    period : tensor_like
        Orbital period, in the unit of `t`.
    K : tensor_like
        Semi-amplitude.
    ecc : tensor_like, default 0
        Eccentricity. A sampler's proposal outside [0, 1) gives NaN, which `SpleafMvNormal` converts
        to logp = -inf.
    omega : tensor_like, default 0
        The star's argument of periastron, in radians.
    t_peri : tensor_like, optional
        Time of periastron.
    t_conj : tensor_like, optional
        Time of conjunction (the transit), at which θ + ω = π/2.
    M0, t_ref : tensor_like, optional
        Mean anomaly in radians, and its epoch.

    Returns
    -------
    TensorVariable
        The star's radial velocity, in the unit of `K`.

    Raises
    ------
    ValueError
        If the phase is not specified exactly once, or a numeric argument is out of range.

    Examples
    --------
    >>> rv = ps.keplerian([1.0, 3.0], period=4, K=5, t_conj=0)
    >>> rv.eval(mode="FAST_COMPILE").round(6)
    array([-5.,  5.])
    """
    epochs = {"t_peri": t_peri, "t_conj": t_conj, "t_ref": t_ref}
    epoch_names = [name for name, epoch in epochs.items() if epoch is not None]
    if len(epoch_names) != 1 or (M0 is None) != (t_ref is None):
        raise ValueError("Give the phase by exactly one of t_peri, t_conj, or M0 with t_ref.")
    check_resolution(t, "t")
    t, K, omega = as_value(t, "t"), as_value(K, "K"), as_value(omega, "omega")
    epoch = as_value(epochs[epoch_names[0]], epoch_names[0], FINITE)
    period = guard_range(as_value(period, "period", POSITIVE), "period", POSITIVE)
    ecc = guard_range(as_value(ecc, "ecc", ECCENTRICITY), "ecc", ECCENTRICITY)
    k, h = compute_eccentricity_vector(ecc, omega)
    if t_conj is not None:
        longitude = compute_conjunction_longitude(k, h)
    else:
        longitude = add_values(omega, as_value(0 if M0 is None else M0, "M0"))

    elements = (period, K, longitude, epoch, k, h)
    if not any(value.ndim for value in (*elements, omega)):
        return KeplerianOp()(t, *elements)[0]
    anomaly = TWO_PI * (as_tensor(t) - epoch) / period + (longitude - omega)
    _, sine, cosine = Kepler()(
        *(pt.broadcast_arrays(anomaly, as_tensor(ecc)) if ecc.ndim else (anomaly, ecc))
    )
    return (cosine * pt.cos(omega) - sine * pt.sin(omega) + k) * K

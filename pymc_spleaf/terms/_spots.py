"""The FENRIR models (Hara & Delisle 2025): spots in velocities and photometry."""

from typing import Any, ClassVar

import numpy as np
from pytensor.tensor import TensorLike, specify_shape

from pymc_spleaf._base.inputs import FINITE, NON_NEGATIVE, POSITIVE, Range, as_value
from pymc_spleaf._base.values import (
    TWO_PI,
    ZERO,
    Value,
    get_array_module,
    get_known_shape,
    get_numeric_value,
    is_symbolic,
)
from pymc_spleaf.terms._base import Kernel
from pymc_spleaf.terms._blocks import CovariancePart, Fourier
from pymc_spleaf.terms._fourier import SeriesTerm, modulate_kernel

RIGHT_ANGLE = TWO_PI / 4
SQRT_EPSILON = np.float64(1e-150)  # keeps the gradient of sqrt finite where a harmonic vanishes
QUANTIZATION_SCALE = np.float64(2**60)
MAX_HARMONICS = 63


def _make_angle_range(description: str, low: float, high: float) -> Range:
    def is_in_range(x: Value) -> Value:
        return (x > np.float64(low)) & (x < np.float64(high))

    return Range(f"in radians, and strictly between {description}", is_in_range, is_in_range)


class Spots(SeriesTerm):
    """Evolving spots on a rotating star: a `MultiFourier` whose z follows from the geometry.

    This is the FENRIR model of Hara & Delisle (2025).

    Parameters
    ----------
    series : array_like of int, shape (n,)
        For each observation, 0 if it is a velocity and 1 if it is photometry.
    period : float or tensor
        Rotation period in the unit of t, positive.
    inclination : float or tensor
        Angle between the rotation axis and the line of sight, in radians: π/2 is equator-on.
    latitude : float or tensor
        Latitude of the spots, in radians. The north pole is visible if `inclination` < π/2.
    sigma_rv_flux : float or tensor
        Standard deviation of the velocity due to the flux that spots block.
    sigma_rv_convection : float or tensor
        Standard deviation of the velocity due to the inhibition of convection.
    sigma_photometry : float or tensor
        Standard deviation of the photometry, which is positively correlated with the convective
        velocity: for dark spots it is the flux deficit.
    decay : Kernel or None
        Kernel with ``sigma=1`` for spot evolution. With None, spots are permanent.
    mirrored : bool, default False
        Whether there is an equal spot population at -`latitude`.
    latitude_spread : float or tensor, optional
        Standard deviation of a normal distribution of latitudes, in radians.
    cycle : Kernel, optional
        Kernel with ``sigma=1`` for the magnetic cycle.
    cycle_ratio : float or tensor, optional
        Amplitude of `cycle` relative to that of harmonic 0.
    opposite : float or tensor, default 0
        Relative strength of a second spot at the opposite longitude.
    limb_darkening : array_like or tensor, shape (2,), default (0, 0)
        (a₁, a₂) of the intensity 1 + a₁(μ - 1) + a₂(μ² - 1).
    limb_brightening : array_like or tensor, shape (3,), default (1, 0, 0)
        (b₀, b₁, b₂) of a facula's contrast b₀ + b₁(μ - 1) + b₂(μ² - 1).
    harmonics : int, default 3
        Number of harmonics H, from 1 to 63. The rank is (2H + 1) times that of `decay`, and twice
        that with more than one latitude.
    latitudes : int, default 50
        Number of grid points for the distribution of latitudes. Their spacing should be less than
        `latitude_spread`.
    name : str, optional
        Name that selects this term in predictions.

    Raises
    ------
    ValueError
        If a numeric parameter is out of range or has the wrong shape, or if only one of `cycle` and
        `cycle_ratio` is passed, or if `latitude` is never visible at `inclination`.
    TypeError
        If `decay` or `cycle` is not a `Kernel`.

    Examples
    --------
    >>> term = ps.terms.Spots(
    ...     series=[0, 1], period=25, inclination=1.2, latitude=0.3, decay=None,
    ...     sigma_rv_flux=3, sigma_rv_convection=4, sigma_photometry=2,
    ... )
    >>> print(ps.Covariance([0, 0], term).dense().eval(mode="FAST_COMPILE").round(3))
    [[25.     7.849]
     [ 7.849  4.   ]]
    """

    _ranges: ClassVar = {
        "series": FINITE,
        "period": POSITIVE,
        "inclination": _make_angle_range("0 and π", 0, np.pi),
        "latitude": _make_angle_range("-π/2 and π/2", -RIGHT_ANGLE, RIGHT_ANGLE),
        "sigma_rv_flux": NON_NEGATIVE,
        "sigma_rv_convection": NON_NEGATIVE,
        "sigma_photometry": NON_NEGATIVE,
        "latitude_spread": POSITIVE,
        "cycle_ratio": NON_NEGATIVE,
        "opposite": FINITE,
        "limb_darkening": FINITE,
        "limb_brightening": FINITE,
    }

    def __init__(
        self,
        *,
        series: TensorLike,
        period: TensorLike,
        inclination: TensorLike,
        latitude: TensorLike,
        sigma_rv_flux: TensorLike,
        sigma_rv_convection: TensorLike,
        sigma_photometry: TensorLike,
        decay: Kernel | None,
        mirrored: bool = False,
        latitude_spread: TensorLike | None = None,
        cycle: Kernel | None = None,
        cycle_ratio: TensorLike | None = None,
        opposite: TensorLike = 0,
        limb_darkening: TensorLike = (0, 0),
        limb_brightening: TensorLike = (1, 0, 0),
        harmonics: int = 3,
        latitudes: int = 50,
        name: str | None = None,
    ) -> None:
        if (cycle is None) != (cycle_ratio is None):
            raise ValueError("Spots takes both of cycle and cycle_ratio, or neither.")
        for key, count, max_count in (
            ("harmonics", harmonics, MAX_HARMONICS),
            ("latitudes", latitudes, 10_000),
        ):
            if not isinstance(count, int | np.integer) or not 1 <= count <= max_count:
                raise ValueError(
                    f"Spots {key} must be an integer from 1 to {max_count}, not {count!r}."
                )
        optional = {"latitude_spread": latitude_spread, "cycle_ratio": cycle_ratio}
        super().__init__(
            name,
            self._validate_kernel(decay, "decay"),
            *([] if cycle is None else [self._validate_kernel(cycle, "cycle")]),
            series=self._validate_series(series, 2),
            **self._validate_scalars(
                period=period,
                inclination=inclination,
                latitude=latitude,
                sigma_rv_flux=sigma_rv_flux,
                sigma_rv_convection=sigma_rv_convection,
                sigma_photometry=sigma_photometry,
                opposite=opposite,
                **{key: value for key, value in optional.items() if value is not None},
            ),
            limb_darkening=self._validate_coefficients(limb_darkening, "limb_darkening", 2),
            limb_brightening=self._validate_coefficients(limb_brightening, "limb_brightening", 3),
        )
        self._mirrored, self._harmonics, self._latitudes = bool(mirrored), harmonics, latitudes
        axis, spot = (
            get_numeric_value(self.parameter_values[key]) for key in ("inclination", "latitude")
        )
        if axis is None or spot is None or mirrored or latitude_spread is not None:
            return
        if not 0 < axis + spot < np.pi:
            raise ValueError(f"Spots at latitude {spot:g} are never seen at inclination {axis:g}.")

    def _validate_coefficients(self, coefficients: Any, key: str, count: int) -> Value:
        value = as_value(coefficients, self._format_label(key))
        if get_known_shape(value) not in ((count,), (None,)):
            raise ValueError(
                f"{self._format_label(key)} must be {count} numbers, "
                f"but has shape {get_known_shape(value)}."
            )
        return specify_shape(value, (count,)) if is_symbolic(value) else value

    def _build_parts(self) -> list[CovariancePart]:
        p = self._get_guarded_parameters()
        xp, tilt = get_array_module(*p.values()), RIGHT_ANGLE - p["inclination"]
        if spread := "latitude_spread" in p:
            latitudes, weights = self._discretize_latitudes(
                tilt, p["latitude"], p["latitude_spread"]
            )
        else:
            latitudes, weights = p["latitude"] * np.array([1.0, -1.0][: 1 + self._mirrored]), 1.0
        effects = _compute_spot_harmonics(
            tilt, latitudes, p["limb_darkening"], p["limb_brightening"], self._harmonics
        )
        ratio = p.get("cycle_ratio", ZERO) * (1 + p["opposite"]) / np.sqrt(2)
        means = (weights * effects).sum(axis=2)
        cycle_rv, cycle_photometry = ratio * means[0, 0], ratio * means[2, 0]
        convection, flux, photometry = (
            _reduce_to_two_columns(effects, weights) if spread else (effects[k] for k in range(3))
        )
        orders = np.arange(self._harmonics + 1)[:, None]
        opposite_factors = (1 + p["opposite"] * (-1.0) ** orders) * np.where(
            orders, 1, np.sqrt(0.5)
        )

        def normalize_amplitudes(x: Value, cycle_amplitude: Value, key: str) -> tuple[Value, Value]:
            scale = p[key] / xp.sqrt(((opposite_factors * x) ** 2).sum() + cycle_amplitude**2)
            return scale * opposite_factors * x, scale * cycle_amplitude

        convection, cycle_rv = normalize_amplitudes(convection, cycle_rv, "sigma_rv_convection")
        photometry, cycle_photometry = normalize_amplitudes(
            photometry, cycle_photometry, "sigma_photometry"
        )
        flux, _ = normalize_amplitudes(flux, ZERO, "sigma_rv_flux")
        shape = (self._harmonics + 1, 2, 2 if spread or self._mirrored else 1)
        real, imaginary = (
            get_array_module(*pair).concatenate(pair, axis=1).ravel()
            for pair in ([convection, photometry], [flux, np.zeros(shape[::2])])
        )
        rotation = Fourier(TWO_PI / p["period"], real, imaginary, shape)
        parts = modulate_kernel(self._children[0], p["series"], rotation)
        for cycle in self._children[1:]:
            cycle_amplitude = get_array_module(cycle_rv, cycle_photometry).stack(
                [cycle_rv, cycle_photometry]
            )
            parts += modulate_kernel(
                cycle, p["series"], Fourier(ZERO, cycle_amplitude, np.zeros(2), (1, 2, 1))
            )
        return parts

    def _discretize_latitudes(
        self, tilt: Value, centre: Value, spread: Value
    ) -> tuple[Value, Value]:
        """Return a grid of visible latitudes and their weights. It matches spleaf's grid."""
        xp, count = get_array_module(tilt, centre, spread), self._latitudes
        steps = (np.arange(count) + 0.5) / (count + 1)
        latitudes = (tilt + abs(tilt)) / 2 - RIGHT_ANGLE + (2 * RIGHT_ANGLE - abs(tilt)) * steps
        signs = np.array([[1.0], [-1.0]][: 1 + self._mirrored])
        exponents = -0.5 * ((latitudes - centre * signs) / spread) ** 2
        weights = xp.exp(exponents - xp.floor(exponents.max())).sum(axis=0)
        return latitudes, weights / weights.sum()


def _compute_spot_harmonics(
    tilt: Value, latitudes: Value, darkening: Value, brightening: Value, harmonics: int
) -> Value:
    """Return the harmonics of one spot, with shape (3, harmonic, latitude).

    The first axis is convective velocity, flux velocity and photometry. Gauss-Legendre quadrature
    is exact to rounding, even for a barely visible spot. The integrands vanish at the limb, so the
    integration limit needs no gradient. One stacked array minimises compile time.
    """
    xp = get_array_module(tilt, latitudes)
    count = 13 + harmonics  # the integrands are even, so half of the nodes suffice
    nodes, weights = (x[count:] for x in np.polynomial.legendre.leggauss(2 * count))
    convection_mask, flux_mask, photometry_mask = np.eye(3)[:, :, None, None, None]
    latitudes = latitudes[None, None, :, None]
    mu_offset, mu_amplitude = xp.sin(tilt) * xp.sin(latitudes), xp.cos(tilt) * xp.cos(latitudes)
    # The floor stops the gradient, which is infinite at ±1. Samplers strip disconnected_grad.
    limb_phase = xp.arccos(
        xp.floor(xp.clip(-mu_offset / mu_amplitude, -1, 1) * QUANTIZATION_SCALE)
        / QUANTIZATION_SCALE
    )
    phase = limb_phase * nodes
    cosine, sine = xp.cos(phase), xp.sin(phase)
    mu = mu_offset + mu_amplitude * cosine

    def evaluate_limb_law(centre: Value, linear: Value, quadratic: Value) -> Value:
        return centre + (mu - 1) * (linear + quadratic * (mu + 1))

    area = limb_phase * weights * mu * evaluate_limb_law(1, darkening[0], darkening[1])
    contrast = evaluate_limb_law(brightening[0], brightening[1], brightening[2])
    speed = -2 * xp.cos(latitudes) * sine
    effects = area * (convection_mask * mu + contrast * (flux_mask * speed + photometry_mask))
    first = (1 - flux_mask) * cosine + flux_mask * sine
    sinusoids = xp.concatenate([(1 - flux_mask) * xp.ones_like(cosine), first], axis=1)
    for _ in range(int(harmonics - 1).bit_length()):  # angle addition doubles the harmonic count
        higher = 2 * sinusoids[:1, 1:] * sinusoids[:, -1:] - sinusoids[:, -2::-1]
        sinusoids = xp.concatenate([sinusoids, higher], axis=1)
    return (effects * sinusoids[:, : harmonics + 1]).sum(axis=3)


def _reduce_to_two_columns(effects: Value, weights: Value) -> list[Value]:
    """Reduce the latitude axis to two columns with the same covariance.

    Photometry loads only on the first column. The second holds the residual velocity power.
    """
    xp = get_array_module(effects, weights)
    squares, cross_power = (
        (weights * effects * other).sum(axis=2, keepdims=True) for other in (effects, effects[2:])
    )
    power = squares[2] + SQRT_EPSILON
    x, y = cross_power[0] / power, cross_power[1] / power
    residual_power = xp.maximum(squares[0] + squares[1] - (x**2 + y**2) * power, 0) + SQRT_EPSILON
    first = xp.sqrt(power) * np.array([1.0, 0.0])
    both = first + xp.sqrt(residual_power) / xp.sqrt(x**2 + y**2 + SQRT_EPSILON) * np.array(
        [0.0, 1.0]
    )
    return [x * both, y * both, first]

"""A reparameterisation for NUTS of a companion whose period exceeds the time baseline.

The data constrain only the observed arc of the orbit. In the elements, the posterior is therefore
a narrow, curved ridge over several decades of period and K. The sampler's coordinates are instead
quantities that the data constrain:

- two projections of the curve on fixed basis vectors, which set K and ω, in a plane that is
  expanded near the origin;
- the logarithm of the orbit's local time scale, P (r/a)^1.5, at one epoch;
- a plane whose radius gives the eccentricity, and whose angle is the eccentric anomaly there.

The free variable has five normal entries, which define the priors: ln P, a plane for e and the
mean anomaly, and a plane for K and ω.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_spleaf._base.values import TWO_PI, Tensor, Value, as_tensor
from pymc_spleaf.distributions.transforms import OffCentreNormal
from pymc_spleaf.model.components import InstrumentNoise, Offsets
from pymc_spleaf.model.planets import ORBIT_ELEMENTS, PlanetSpec
from pymc_spleaf.model.priors import LogLogistic
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.ops._kepler import Kepler
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude, compute_eccentricity_vector
from pymc_spleaf.orbits.planet import Planet

MIN_ECC_FOR_PERIASTRON_EPOCH = 0.4  # above it, an observed periastron is the epoch
EXPANSION_RADIUS = 4  # of the region about the origin, in standard errors of the projections


class _Shape(NamedTuple):
    """The elements in which the velocity is nonlinear."""

    period: Value
    ecc: Value
    anomaly: Value  # the mean anomaly at the epoch


def _compute_ecc(x: Tensor, y: Tensor) -> Tensor:
    """Map two standard normal coordinates to a Beta(1, 3) eccentricity, as in `Planet`."""
    return -pt.expm1(-(x**2 + y**2) / 6)


def _rotate_point(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    return x * pt.cos(angle) - y * pt.sin(angle), x * pt.sin(angle) + y * pt.cos(angle)


def _compute_true_anomaly(shape: _Shape, t: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return cos θ and sin θ at times `t` since the epoch. The velocity is linear in them."""
    _, sine, cosine = Kepler()(shape.anomaly + TWO_PI * t / shape.period, shape.ecc)
    return cosine, sine


def _to_elements(normals: Tensor, K_prior: LogLogistic) -> tuple[_Shape, Tensor, Tensor]:
    """Return the shape, K and ω."""
    log_period, x, y, p, q = (normals[k] for k in range(5))
    # Half the squared radius is exponential, so its expm1 is the odds of a uniform number.
    K = K_prior.median * pt.expm1((p**2 + q**2) / 2) ** K_prior.scale
    return _Shape(pt.exp(log_period), _compute_ecc(x, y), pt.arctan2(y, x)), K, pt.arctan2(q, p)


def _expand_origin(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Map two projections, of radius R, to the sampler's coordinates, of radius r.

    The prior density diverges as K^-1.5 at the origin, which traps chains. With R ∝ r⁴ near the
    origin, and R ≈ r - EXPANSION_RADIUS far from it, the density is flat in r.
    """
    radius = pt.sqrt(x**2 + y**2)
    stretch = EXPANSION_RADIUS * pt.expm1(4 * pt.log1p(radius / EXPANSION_RADIUS)) ** 0.25 / radius
    return stretch * x, stretch * y


def _contract_origin(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Invert `_expand_origin`. Also return the log of the Jacobian, (R/r) dR/dr."""
    square = (x**2 + y**2) / EXPANSION_RADIUS**2
    log_root = pt.log1p(square**2) / 4
    shrink = pt.expm1(log_root) / pt.sqrt(square)
    return shrink * x, shrink * y, pt.log(shrink) + 1.5 * pt.log(square) - 3 * log_root


class _ProjectionTransform(Transform):
    """Maps the five normal entries to the sampler's coordinates."""

    name = "seen"
    ndim_supp = 0

    def __init__(self, t: np.ndarray, projections: np.ndarray, K_prior: LogLogistic) -> None:
        self._t = t
        self._projections = projections  # (2, rows)
        self._K_prior = K_prior

    def _compute_matrix(self, shape: _Shape) -> list[list[Tensor]]:
        """Return the map from the coefficients of cos θ and sin θ to the two projections."""
        columns = _compute_true_anomaly(shape, self._t)
        return [[(row * column).sum() for column in columns] for row in self._projections]

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        shape, K, omega = _to_elements(as_tensor(value), self._K_prior)
        E, _, _ = Kepler()(shape.anomaly, shape.ecc)
        log_time = value[0] + 1.5 * pt.log1p(-shape.ecc * pt.cos(E))
        plane = _rotate_point(value[1], value[2], shape.ecc * pt.sin(E))  # E = M + e sin E
        projected = [
            K * (a * pt.cos(omega) - b * pt.sin(omega)) for a, b in self._compute_matrix(shape)
        ]
        return pt.stack([log_time, *plane, *_expand_origin(*projected)]).astype(value.dtype)

    def _invert(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return the five normal entries, and the log of the Jacobian."""
        log_time, x, y, first, second = (as_tensor(value)[k] for k in range(5))
        first, second, log_contraction = _contract_origin(first, second)
        ecc = _compute_ecc(x, y)
        scale = ecc / pt.sqrt(x**2 + y**2)
        log_distance = pt.log1p(-scale * x)  # r/a = 1 - e cos E, which is also dM/dE
        log_period = log_time - 1.5 * log_distance
        x, y = _rotate_point(x, y, -scale * y)

        (a, b), (c, d) = self._compute_matrix(_Shape(pt.exp(log_period), ecc, pt.arctan2(y, x)))
        determinant = a * d - b * c
        K_cos_omega = (d * first - b * second) / determinant  # K cos ω
        K_sin_omega = (c * first - a * second) / determinant  # K sin ω
        K = pt.sqrt(K_cos_omega**2 + K_sin_omega**2)
        odds = (K / self._K_prior.median) ** (1 / self._K_prior.scale)
        radius = pt.sqrt(2 * pt.log1p(odds))
        normals = pt.stack([log_period, x, y, radius * K_cos_omega / K, radius * K_sin_omega / K])

        # The areas of the two planes of K are as radius d(radius) to K dK.
        area_ratio = odds / (1 + odds) / (self._K_prior.scale * K**2)
        log_areas = log_contraction + pt.log(area_ratio) - pt.log(abs(determinant))
        return normals, log_distance + log_areas

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return self._invert(value)[0].astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        """In five equal parts, since PyMC adds it to each entry's density."""
        return pt.stack([self._invert(value)[1] / 5] * 5).astype(value.dtype)


def _choose_epoch(start: dict[str, float], t: np.ndarray) -> tuple[float, _Shape]:
    """Return the epoch at which the data best constrain the initial orbit, and its shape there."""
    period = start["period"]
    ecc = max(start["ecc"], 1e-3)
    at_conjunction = compute_conjunction_longitude(
        *compute_eccentricity_vector(ecc, start["omega"])
    )
    periastron = start["t_conj"] - period * (at_conjunction - start["omega"]) / TWO_PI
    periastron += period * np.round((t.mean() - periastron) / period)
    epoch = (
        periastron
        if ecc > MIN_ECC_FOR_PERIASTRON_EPOCH and t.min() < periastron < t.max()
        else t.mean()
    )
    return float(epoch), _Shape(period, ecc, TWO_PI * (epoch - periastron) / period)


def _compute_projections(spec: ModelSpec, shape: _Shape, t: np.ndarray) -> np.ndarray:
    """Return two rows that estimate the amplitudes of `shape`, in standard errors.

    They are orthogonal to the instrument offsets.
    """
    (noise,) = spec.get_components(InstrumentNoise)
    (offsets,) = spec.get_components(Offsets)
    weights = 1 / np.sqrt(noise.variance + np.median(noise.variance))  # includes a typical jitter
    _, sine, cosine = Kepler().run(shape.anomaly + TWO_PI * t / shape.period, np.array([shape.ecc]))
    design = np.vstack([offsets.build_design_matrix(spec.data), cosine, sine]) * weights
    orthonormal, triangular = np.linalg.qr(design.T)
    return (orthonormal * np.sign(np.diag(triangular))).T[-2:] * weights


def _to_normals(shape: _Shape, K: float, omega: float, K_prior: LogLogistic) -> np.ndarray:
    plane = np.sqrt(-6 * np.log1p(-shape.ecc)) * np.exp(1j * shape.anomaly)
    odds = (K / K_prior.median) ** (1 / K_prior.scale)
    amplitude = np.sqrt(2 * np.log1p(odds)) * np.exp(1j * omega)
    return np.array([np.log(shape.period), plane.real, plane.imag, amplitude.real, amplitude.imag])


class OpenOrbit:
    """Declares a spec's companion in the current model.

    `planet` is its `Planet`, and `means` the mean of its velocity over each instrument's rows.
    """

    def __init__(self, companion: PlanetSpec, spec: ModelSpec) -> None:
        data = spec.data
        K_prior = companion.priors["K"]
        assert isinstance(K_prior, LogLogistic)
        start = {element: spec.start[companion.get_label(element)] for element in ORBIT_ELEMENTS}
        epoch, starting_shape = _choose_epoch(start, data.t)
        t = data.t - epoch

        _, log_period = companion.priors["period"].get_distribution()
        normals = OffCentreNormal(
            companion.get_label("open_orbit"),
            np.array([log_period["mu"], 0, 0, 0, 0]),
            np.array([log_period["sigma"], 1, 1, 1, 1]),
            default_transform=_ProjectionTransform(
                t, _compute_projections(spec, starting_shape, t), K_prior
            ),
        )
        values = _to_normals(starting_shape, start["K"], start["omega"], K_prior)
        self.initvals = {normals.name: values.astype(normals.dtype)}

        shape, K, omega = _to_elements(as_tensor(normals), K_prior)
        at_conjunction = compute_conjunction_longitude(
            *compute_eccentricity_vector(shape.ecc, omega)
        )
        cycles = (at_conjunction - shape.anomaly - omega) / TWO_PI
        self.planet = Planet(
            companion.name,
            t=data.t,
            period=shape.period,
            K=K,
            ecc=shape.ecc,
            omega=omega,
            t_conj=np.float64(epoch) + shape.period * (cycles - pt.floor(cycles + 0.5)),
        )
        # Not from `planet.rv`: the plots would then treat the orbit as scaled in the mean.
        cosine, sine = _compute_true_anomaly(shape, t)
        curve = K * ((cosine + shape.ecc) * pt.cos(omega) - sine * pt.sin(omega))
        rows = [np.flatnonzero(data.instrument == name) for name in data.instruments]
        self.means = pt.stack([curve[indices].sum() / len(indices) for indices in rows])

"""One planet's variables in a PyMC model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import (
    ECCENTRICITY,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Range,
    as_number,
    as_numbers,
    as_value,
    check_resolution,
    guard_range,
    is_data,
)
from pymc_spleaf._base.values import TWO_PI, ZERO, Tensor, Value, as_tensor, is_symbolic
from pymc_spleaf.distributions import amplitude_check, disc, transforms
from pymc_spleaf.ops._kepler import KeplerianOp
from pymc_spleaf.ops._transit import Transit
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude, compute_eccentricity_vector
from pymc_spleaf.orbits.planet_arguments import (
    as_element,
    as_planet_times,
    as_width,
    infer_planet_axis,
    is_zero,
)
from pymc_spleaf.orbits.transit import (
    as_exposure,
    as_guarded_scalar,
    as_limb_darkening,
    compute_a_over_r,
    compute_cos_inclination,
)

ELEMENTS = ("period", "K", "ecc", "omega", "t_conj")
# A prior's width in the sampler's coordinates. The initial jitter is then a tenth of it.
UNITS_PER_SIGMA = 10.0
AMPLITUDE_PLANE_SIGMA = UNITS_PER_SIGMA / np.sqrt(2)
# At 0, ω has no gradient, and a transformed eccentricity is infinite.
MIN_INITIAL_ECC = 1e-3
OUTSIDE_PRIOR_MESSAGE = "which is outside its prior's support or on its boundary."
# Name suffixes of the free variables that parameterise the elements.
COORDINATES = (
    "period_offset",
    "t_conj_offset",
    "longitude",
    "amplitude_x",
    "amplitude_y",
    "ecc_x",
    "ecc_y",
    "amplitude_plane",
    "ecc_plane",
    "amplitude_ecc",
    "open_orbit",
)


class Planet:
    """Declare an orbit in the current model, in a parameterisation that NUTS samples efficiently.

    The trace gets `{name}_period`, `_K`, `_ecc`, `_omega` and `_t_conj`, which are also attributes.
    Each of those arguments may be a prior made with `.dist()`, or a variable or expression of the
    model. A number fixes the element, except for `period`. `pm.do` can replace any of them.

    Parameters
    ----------
    name : str
        Prefix of the variables' names.
    t : tensor_like, shape (n,) or (planets, n)
        Observation times. They are read once, to set `t_ref` and the periodogram peak's width.
    period : tensor_like
        Orbital period. A number is the median of a log-normal prior.
    period_sigma : array_like, optional
        Width of that prior. By default one peak width, period²/baseline, and at most period/2.
        0 fixes the period.
    K : tensor_like, optional
        Semi-amplitude. By default exponential with mean `K_scale`, so nearly flat well below that.
    K_scale : float, default 100
        Mean of the default prior of `K`. `SpleafMvNormal` warns if its data have a much larger
        amplitude near this period.
    ecc, omega : tensor_like, optional
        Eccentricity, and the star's argument of periastron in radians. By default Beta(1, 3) and
        uniform.
    circular : bool, default False
        Fix `ecc` and `omega` at 0.
    t_conj : tensor_like, optional
        Time of transit. By default the phase is uniform, and the conjunction nearest to `t_ref` is
        recorded.
    t_conj_sigma : array_like, optional
        Standard deviation of a normal prior whose mean is the number `t_conj`.
    t_ref : float, optional
        Reference epoch. By default the mean of `t`, where phase and period are least correlated.
    eccentric : bool, default False
        Keep the default priors, but sample in coordinates that suit an eccentricity known to be
        above about 0.2. Initialise the orbit with `initvals`.
    dims : str, optional
        Name of a model dimension, to declare several planets at once. A list of periods also
        declares several. Each element is then a vector, and each argument has one value or one per
        planet. `t` may have one row per planet.

    Raises
    ------
    ValueError
        If an argument is out of range, has the wrong shape, or conflicts with `circular` or
        `eccentric`. The model is then unchanged.

    Examples
    --------
    >>> t = np.linspace(0, 100, 20)
    >>> with pm.Model() as model:
    ...     b = ps.Planet("b", t=t, period=11.6, circular=True)
    ...     mu = b.rv(t)
    >>> [variable.name for variable in model.deterministics]
    ['b_period', 'b_K', 'b_ecc', 'b_omega', 'b_t_conj']
    """

    def __init__(
        self,
        name: str,
        *,
        t: TensorLike,
        period: TensorLike,
        period_sigma: ArrayLike | None = None,
        K: TensorLike | None = None,
        K_scale: float = 100.0,
        ecc: TensorLike | None = None,
        omega: TensorLike | None = None,
        circular: bool = False,
        t_conj: TensorLike | None = None,
        t_conj_sigma: ArrayLike | None = None,
        t_ref: float | None = None,
        eccentric: bool = False,
        dims: str | None = None,
    ) -> None:
        if eccentric and (circular or any(x is not None for x in (K, ecc, omega, t_conj))):
            raise ValueError("eccentric=True needs the default K, ecc, omega and t_conj.")
        if circular and not (ecc is None and omega is None):
            raise ValueError("circular=True fixes ecc and omega; give one or the other.")
        # Validate first, so that invalid arguments leave the model unchanged.
        times = as_planet_times(t)
        self.name = name
        epoch = times.mean(axis=-1) if t_ref is None else as_number(t_ref, "t_ref", FINITE)
        self.t_ref: Any = epoch if epoch.ndim else float(epoch)
        self._K_scale = as_number(K_scale, "K_scale", POSITIVE)
        self._K_unit, self._has_default_K = self._K_scale / UNITS_PER_SIGMA**2, K is None
        period = as_element(period, "period", POSITIVE)
        K, t_conj = as_element(K, "K", NON_NEGATIVE), as_element(t_conj, "t_conj", FINITE)
        ecc = as_element(0 if circular else ecc, "ecc", ECCENTRICITY)
        omega = as_element(omega, "omega", FINITE)
        period_sigma = as_width(period_sigma, "period", period)
        t_conj_sigma = as_width(t_conj_sigma, "t_conj", t_conj)
        self._model = pm.modelcontext(None)
        self._arguments = arguments = dict(
            zip(ELEMENTS, (period, K, ecc, omega, t_conj), strict=True)
        )
        self._sigmas = {"period": period_sigma, "t_conj": t_conj_sigma}
        other_arguments = {
            "period_sigma": period_sigma,
            "t_conj_sigma": t_conj_sigma,
            "t": times[..., 0],
        }
        self._axis = axis = infer_planet_axis(arguments | other_arguments, dims)
        self.prefix = self._model.name_for(f"{name}_")
        self._period_scale: tuple[Any, Any] = (1.0, 1.0)
        self._conjunction_scale = self._period_scale
        self._discs: dict[str, disc.RadialScale] = {}

        # The elements that `initvals` can set.
        self.free_elements = {
            key for key, x in arguments.items() if x is None or transforms.is_prior(x)
        }
        if not is_symbolic(period) and not is_zero(period_sigma):
            self.free_elements.add("period")
        if np.any(t_conj_sigma):
            self.free_elements.add("t_conj")
        if is_zero(ecc) and omega is None:
            self.free_elements.remove("omega")

        # The orbit is made from the recorded elements, so that `pm.do` on one of them changes it.
        period = self._declare_period(period, period_sigma, np.ptp(times, axis=-1))
        self.period = self._record_element("period", period)
        planes: list[Any] = [None, None]
        if eccentric:
            planes = transforms.declare_joint_planes(
                f"{name}_amplitude_ecc", AMPLITUDE_PLANE_SIGMA, axis
            )
        ecc, omega = self._declare_shape(ecc, omega, planes[1])
        self._has_free_ecc = is_symbolic(ecc)
        if t_conj is None:
            K, longitude = self._declare_free_phase(K, planes[0])
        else:
            K = self._declare_element("K", pm.Exponential.dist(scale=K_scale) if K is None else K)
            t_conj = self._declare_conjunction(t_conj, t_conj_sigma, period)
        self.K = self._record_element("K", K)
        self.ecc = self._record_element("ecc", ecc)
        self.omega = self._record_element("omega", omega)
        valid_ecc = guard_range(as_tensor(self.ecc), "ecc", ECCENTRICITY)
        k, h = compute_eccentricity_vector(valid_ecc, as_tensor(self.omega))
        if t_conj is None:
            epoch, longitude = self._record_conjunction(
                longitude, compute_conjunction_longitude(k, h)
            )
        else:
            self.t_conj = self._record_element("t_conj", t_conj)
            epoch, longitude = as_tensor(self.t_conj), compute_conjunction_longitude(k, h)
        self._elements = (as_tensor(self.period), as_tensor(self.K), longitude, epoch, k, h)
        get_declared_planets(self._model).append(self)

    def rv(self, t: TensorLike, *, by_planet: bool = False) -> Tensor:
        """Compute the star's radial velocity due to this planet.

        Parameters
        ----------
        t : tensor_like
            Times, of any shape.
        by_planet : bool, default False
            For several planets: the first axis of `t` indexes each planet's own times.

        Returns
        -------
        TensorVariable
            The velocity, with the shape of `t`. Several planets add a last axis, unless `by_planet`
            is true.

        Raises
        ------
        ValueError
            If `by_planet` is true and `t` does not have one row for each of several planets.
        """
        check_resolution(t, "t")
        velocity = self._evaluate_curve(
            lambda *inputs: KeplerianOp()(*inputs)[0], t, self._elements, by_planet
        )
        if self._has_default_K:
            amplitude_check.tag_default_prior(velocity, self.name, self._K_scale, self._elements[0])
        return velocity

    def transit(
        self,
        t: TensorLike,
        *,
        radius_ratio: TensorLike,
        impact: TensorLike,
        stellar_density: TensorLike,
        limb_darkening: TensorLike | Sequence[TensorLike],
        exposure: TensorLike = 0,
    ) -> Tensor:
        """Evaluate `pymc_spleaf.transit` on this planet's orbit.

        If the variables are named `{name}_radius_ratio`, `{name}_impact` and `stellar_density`,
        `summary` derives the inclination, the radius and the true mass.

        Parameters
        ----------
        t : tensor_like
            Times in days, of any shape.
        radius_ratio, impact : tensor_like
            The planet's radius and impact parameter, in stellar radii.
        stellar_density : tensor_like
            Mean stellar density in g/cm³.
        limb_darkening : pair of tensor_like
            Quadratic coefficients (u₁, u₂).
        exposure : tensor_like, default 0
            Exposure time in days: a scalar, or an array with the shape of `t`.

        Returns
        -------
        TensorVariable
            The relative flux minus 1, with the shape of `t`. Several planets add a last axis.
        """
        check_resolution(t, "t")
        ndim = len(self._axis.shape)
        period, _, longitude, epoch, k, h = self._elements
        ratio = as_guarded_scalar(radius_ratio, "radius_ratio", NON_NEGATIVE, ndim)
        density = as_guarded_scalar(stellar_density, "stellar_density", POSITIVE, ndim)
        a_over_r = compute_a_over_r(density, period)
        cos_i = compute_cos_inclination(
            as_guarded_scalar(impact, "impact", FINITE, ndim), a_over_r, k, h
        )
        shared = *as_limb_darkening(limb_darkening), as_exposure(exposure, as_value(t, "t"))
        values = period, ratio, longitude, epoch, k, h, a_over_r, cos_i
        return self._evaluate_curve(
            lambda *inputs: Transit()(*inputs, *shared), t, values, by_planet=False
        )

    def _evaluate_curve(
        self, curve: Callable[..., Tensor], t: Any, values: Sequence[Tensor], by_planet: bool
    ) -> Tensor:
        """Evaluate `curve(times, *values)`, vectorized over the planets."""
        times = as_tensor(as_value(t, "t"))
        shape = self._axis.shape
        if by_planet and (not shape or times.type.shape[:1] not in (shape, (None,))):
            raise ValueError(
                f"by_planet needs a row of times for each of several planets, but {self.name} has "
                f"the shape {shape} and t has {times.type.shape}."
            )
        if not shape:
            return curve(times, *values)
        replacements = {pt.dscalar(): as_tensor(value) for value in values}
        planet_times = pt.tensor(dtype="float64", shape=times.type.shape[by_planet:])
        curves = vectorize_graph(
            curve(planet_times, *replacements), replacements | {planet_times: times}
        )
        return curves if by_planet else pt.moveaxis(curves, 0, -1)

    def initvals(
        self,
        *,
        period: ArrayLike,
        K: ArrayLike,
        ecc: ArrayLike = 0,
        omega: ArrayLike = 0,
        t_conj: ArrayLike,
    ) -> dict[str, np.ndarray]:
        """Convert an orbit to initial values of the free variables.

        Elements that are fixed, or are user-declared variables, are omitted.

        Parameters
        ----------
        period, K : array_like
            Orbital period and semi-amplitude.
        ecc, omega : array_like, default 0
            Eccentricity and argument of periastron. `ecc` is raised to at least 0.001. If a prior
            excludes an `ecc` or `omega` of 0, that variable keeps its default initial value.
        t_conj : array_like
            Time of conjunction.

        Returns
        -------
        dict of str to ndarray
            The argument for ``pm.sample(initvals=...)``.

        Raises
        ------
        ValueError
            If a value is outside its prior's support or on its boundary.
        """

        def as_start(value: Any, label: str, allowed: Range = FINITE) -> np.ndarray:
            read = as_numbers if self._axis.shape else as_number
            return np.broadcast_to(read(value, label, allowed), self._axis.shape)

        period = as_start(period, "period", POSITIVE)
        K = as_start(K, "K", POSITIVE if self._has_default_K else FINITE)
        ecc = as_start(ecc, "ecc", ECCENTRICITY)
        omega = as_start(omega, "omega")
        t_conj = as_start(t_conj, "t_conj")
        optional = {self.prefix + k for k, x in dict(ecc=ecc, omega=omega).items() if is_zero(x)}
        if self._has_free_ecc:
            ecc = np.maximum(ecc, MIN_INITIAL_ECC)
        longitude = compute_conjunction_longitude(*compute_eccentricity_vector(ecc, omega))
        longitude += TWO_PI * (self.t_ref - t_conj) / period
        amplitude = np.sqrt(abs(K) / self._K_unit) * np.exp(1j * longitude)
        shape = np.sqrt(-6 * np.log1p(-ecc)) * np.exp(1j * omega)
        (centre, step), (epoch, epoch_step) = self._period_scale, self._conjunction_scale
        values = dict(
            period=period, K=K, ecc=ecc, omega=np.angle(np.exp(1j * omega)), t_conj=t_conj
        )
        values |= dict(amplitude_x=amplitude.real, amplitude_y=amplitude.imag)
        values |= dict(ecc_x=shape.real, ecc_y=shape.imag)
        values |= dict(amplitude_ecc=np.stack([amplitude, shape], -1).view(float))
        polar = {"ecc_plane": (ecc, omega), "amplitude_plane": (K, longitude)}
        for key, scale in self._discs.items():
            length, angle = polar[key]
            if not np.all((scale.lower < length) & (length < scale.upper)):
                element = self.prefix + ("ecc" if key == "ecc_plane" else "K")
                raise ValueError(f"{element} cannot start at {length}, {OUTSIDE_PRIOR_MESSAGE}")
            point = np.sqrt(scale.to_squared_radius(length)) * np.exp(1j * angle)
            values[key] = np.stack([point.real, point.imag], -1)
        values |= dict(longitude=np.angle(np.exp(1j * longitude)))
        values |= dict(period_offset=np.log(period / centre) / step)
        values |= dict(t_conj_offset=(t_conj - epoch) / epoch_step)
        values_by_name = {self.prefix + key: value for key, value in values.items()}
        start = {}
        for rv in self._model.free_RVs:
            if (
                rv.name in values_by_name
                and (value := self._select_initial_value(rv, values_by_name[rv.name])) is not None
            ):
                start[rv.name] = np.asarray(value, rv.dtype)
            elif rv.name in values_by_name and rv.name not in optional:
                raise ValueError(
                    f"{rv.name} cannot start at {values_by_name[rv.name]}, {OUTSIDE_PRIOR_MESSAGE}"
                )
        return start

    def get_initial_values(
        self, elements: dict[str, Any], initvals: dict[str, Any]
    ) -> dict[str, Any]:
        """Call `initvals` with `elements`, and the model's initial values of the other elements.

        :meta private:
        """
        starts = make_initial_point_fn(model=self._model, overrides=initvals)(0)
        recorded = self._model.replace_rvs_by_values([getattr(self, x) for x in ELEMENTS])
        evaluate = self._model.compile_fn(
            recorded, inputs=self._model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        return self.initvals(**dict(zip(ELEMENTS, evaluate(starts), strict=True)) | elements)

    def describe_priors(self) -> dict[str, str]:
        """Return the description of each element's prior, keyed by its name in the trace.

        :meta private:
        """
        defaults = {
            "K": f"Exponential(scale={self._K_scale:g})",
            "ecc": "Beta(alpha=1, beta=3)",
            "omega": "uniform" if "omega" in self.free_elements else "fixed at 0",
            "t_conj": "uniform in phase",
        }
        descriptions = {}
        for element, argument in self._arguments.items():
            if argument is None:
                descriptions[element] = defaults[element]
            elif is_symbolic(argument):
                is_free = element in self.free_elements
                descriptions[element] = (
                    transforms.format_distribution(argument) if is_free else "from other variables"
                )
            elif np.any(sigma := self._sigmas.get(element)):
                family = "log-normal" if element == "period" else "normal"
                descriptions[element] = (
                    f"{family} about {_format_values(argument, 15)}, "
                    f"of width {_format_values(sigma, 6)}"
                )
            else:
                descriptions[element] = f"fixed at {_format_values(argument, 15)}"
        return {self.prefix + element: text for element, text in descriptions.items()}

    def _select_initial_value(self, rv: Tensor, value: np.ndarray) -> np.ndarray | None:
        """Return `value`, or for ω its most probable 2π shift; None if outside the support."""
        element = rv.name.removeprefix(self.prefix)
        if element not in ELEMENTS:
            return value
        candidates = np.add.outer(
            TWO_PI * np.array([0, 1, -1] if element == "omega" else [0]), value
        )
        with self._model:
            density = np.nan_to_num(
                transforms.evaluate_logp(rv, candidates), nan=-np.inf, neginf=-np.inf
            )
        best = np.take_along_axis(candidates, density.argmax(axis=0, keepdims=True), 0)[0]
        return best if (density.max(axis=0) > -np.inf).all() else None

    def __repr__(self) -> str:
        return f"Planet({self.name!r})"

    def _declare_element(self, element: str, value: Value, step: Any = None) -> Value:
        if transforms.is_prior(value):
            value = transforms.declare_variable(f"{self.name}_{element}", value, step, self._axis)
        return as_tensor(value) if is_symbolic(value) else value

    def _record_element(self, element: str, value: Value) -> Tensor:
        name = f"{self.name}_{element}"
        declared = self._model.named_vars.get(self._model.name_for(name))
        if declared is not None and equal_computations([as_tensor(declared)], [as_tensor(value)]):
            return declared  # perhaps under a cast to float64
        value = as_tensor(value)
        if value.type.shape != self._axis.shape:
            value = pt.broadcast_to(value, self._axis.shape)
        return pm.Deterministic(name, value, dims=self._axis.dims)

    def _record_conjunction(self, longitude: Value, at_conjunction: Value) -> tuple[Value, Value]:
        """Record the conjunction nearest to `t_ref`. Return `t_ref` and its mean longitude."""
        epoch = np.float64(self.t_ref)  # PyTensor would round a plain float to floatX
        period = as_tensor(self.period)
        cycles = (at_conjunction - longitude) / TWO_PI
        nearest = epoch + period * (cycles - pt.floor(cycles + 0.5))
        self.t_conj = self._record_element("t_conj", nearest)
        # The shift is 0, and is compiled away, unless `pm.do` has replaced the recorded time.
        return epoch, longitude - TWO_PI * (self.t_conj - nearest) / period

    def _declare_disc(
        self,
        key: str,
        prior: Value | None,
        median_squared_radius: float,
        max_length: float = np.inf,
    ) -> tuple[Tensor, Tensor] | None:
        """Declare a length with `prior` and a uniform angle. None if `prior` is unsuitable."""
        scale = (
            disc.choose_scale(prior, median_squared_radius, max_length)
            if transforms.is_prior(prior)
            else None
        )
        if scale is None:
            return None
        self._discs[key] = scale
        return disc.declare_disc(f"{self.name}_{key}", prior, scale, self._axis)

    def _declare_period(self, period: Value, sigma: Any, baseline: Any) -> Value:
        if is_zero(sigma) or (is_symbolic(period) and not transforms.is_prior(period)):
            return period
        centre = transforms.get_initial_value(period) if is_symbolic(period) else period
        peak_width = centre**2 / np.maximum(baseline, 2 * centre)
        if is_symbolic(period):
            return self._declare_element("period", period, peak_width / UNITS_PER_SIGMA)
        self._sigmas["period"] = sigma = peak_width if sigma is None else sigma
        # Keep the initial point on the periodogram peak even if the prior is wide.
        step = np.minimum(sigma, peak_width) / UNITS_PER_SIGMA
        self._period_scale = (centre, step / centre)
        offset = pm.Normal(
            f"{self.name}_period_offset", 0, sigma / step, **self._axis.get_dist_options()
        )
        return period * pt.exp(np.float64(step / centre) * offset)

    def _declare_shape(
        self, ecc: Value | None, omega: Value | None, plane: Any
    ) -> tuple[Value, Value]:
        """Declare and return e and ω."""
        if ecc is None and omega is None:
            # The squared length is exponential with mean 2, which makes e Beta(1, 3).
            x, y = plane or transforms.declare_plane(f"{self.name}_ecc", 1.0, self._axis)
            return -pt.expm1(-(x**2 + y**2) / 6), transforms.compute_polar_angle(x, y)
        if omega is None and (
            shape := self._declare_disc("ecc_plane", ecc, np.log(4), max_length=1)
        ):
            return shape
        ecc = self._declare_element("ecc", pm.Beta.dist(1, 3) if ecc is None else ecc)
        if omega is None:
            omega = (
                ZERO if is_zero(ecc) else transforms.declare_angle(f"{self.name}_omega", self._axis)
            )
        if is_symbolic(ecc) and is_data(ecc):  # invalid data must raise, not give NaN
            ecc = guard_range(ecc, "ecc", ECCENTRICITY)
        return ecc, self._declare_element("omega", omega)

    def _declare_free_phase(self, K: Value | None, plane: Any) -> tuple[Value, Value]:
        """Declare and return K and the mean longitude at `t_ref`."""
        if amplitude := self._declare_disc("amplitude_plane", K, np.log(2) * UNITS_PER_SIGMA**2):
            return amplitude
        if K is not None:
            return self._declare_element("K", K), as_tensor(
                transforms.declare_angle(f"{self.name}_longitude", self._axis)
            )
        # Cartesian coordinates have no phase boundary, and no funnel at K = 0.
        x, y = plane or transforms.declare_plane(
            f"{self.name}_amplitude", AMPLITUDE_PLANE_SIGMA, self._axis
        )
        return self._K_unit * (x**2 + y**2), pt.arctan2(y, x)

    def _declare_conjunction(self, t_conj: Value, sigma: Any, period: Value) -> Value:
        if not np.any(sigma) and not transforms.is_prior(t_conj):
            return t_conj
        step = (transforms.get_initial_value(period) if is_symbolic(period) else period) / (
            2 * UNITS_PER_SIGMA
        )
        if not np.any(sigma):
            return self._declare_element("t_conj", t_conj, step)
        step = np.minimum(sigma, step)
        self._conjunction_scale = (t_conj, step)
        offset = pm.Normal(
            f"{self.name}_t_conj_offset", 0, sigma / step, **self._axis.get_dist_options()
        )
        return offset * np.float64(step) + t_conj


def get_declared_planets(model: pm.Model) -> list[Planet]:
    """Return the planets declared in `model`. A copy of it, as from `pm.do`, has none."""
    return vars(model.root).setdefault("_spleaf_planets", [])


def _format_values(values: Any, digits: int) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))

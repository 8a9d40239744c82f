"""The model as the C sampler's arrays, and the calls that take them.

The records and the indices are those of csrc/detect/layout.h, read through cffi.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pymc_spleaf._native import binding
from pymc_spleaf._native.records import get_constant, get_enum, get_record_dtype
from pymc_spleaf.model.planets import UnknownPlanets
from pymc_spleaf.model.priors import Fixed, PowerLaws, Tabulated
from pymc_spleaf.model.user_priors import Distribution

ROW = get_record_dtype("row")
PLANET = get_record_dtype("planet")
KNOWN_PLANET = get_record_dtype("known_planet")
NONE = -1  # sentinel for a missing index
ABSENT = Fixed(0).to_power_laws()

# The parameters that the sampler's own kernel always has, in its order.
_INDICES = get_enum("detect_parameter")
KERNEL_PARAMETERS = tuple(
    name.lower() for name in sorted(_INDICES, key=_INDICES.__getitem__) if "FIRST_" not in name
)

# An outlier adds one of these multiples of its error bar, in quadrature.
LEVEL_SIGMAS = np.array([0, 4, 16, 64, 256, 1024, 8192, 131072.0])
# Dirichlet weights of the levels: a priori 1.5% of ordinary observations, half of the suspect ones
# and 0.6% of whole nights are outliers. The rates are inferred for each star.
LEVEL_WEIGHTS = np.empty((get_constant("CLASSES"), get_constant("LEVELS")))
LEVEL_WEIGHTS[get_constant("USUAL_ROW")] = 60, 0.5, 0.2, 0.1, 0.05, 0.03, 0.01, 0.01
LEVEL_WEIGHTS[get_constant("SUSPECT_ROW")] = 2, 0.5, 0.4, 0.4, 0.3, 0.2, 0.1, 0.1
LEVEL_WEIGHTS[get_constant("WHOLE_NIGHT")] = 100, 0.3, 0.15, 0.05, 0.03, 0.02, 0.01, 0.01

# Frequencies × observations in one scan call: about 50 ms, so that SIGINT is handled promptly.
MAX_SCAN_BATCH_SIZE = 4_000_000
MIN_BATCH_FREQUENCIES = 50


class Column(NamedTuple):
    """A regressor, whose coefficient is integrated out under a normal prior about 0."""

    width: str  # the name of the parameter that is the prior's sigma
    values: np.ndarray
    label: str = ""  # the coefficient's


def compute_cdf(weights: np.ndarray) -> np.ndarray:
    total = np.concatenate([[0], np.cumsum(weights)])
    return total / total[-1]


def complete_kernel_priors(priors_by_name: dict[str, PowerLaws]) -> dict[str, PowerLaws]:
    """Return a prior for each kernel parameter, in C's order. Missing ones are `ABSENT`."""
    one = Fixed(1).to_power_laws()  # C divides by these two
    defaults = {"rotation_period": one, "coherence": one}
    return {name: (defaults | priors_by_name).get(name, ABSENT) for name in KERNEL_PARAMETERS}


def _make_prior_record(prior: PowerLaws) -> np.ndarray:
    record = np.zeros((), get_record_dtype("log_prior"))
    for name in ("bottom", "low", "knee", "high", "slope"):
        record[name] = getattr(prior, name)
    if isinstance(prior, Tabulated):
        record["sums"] = _compute_cell_cdf(np.array(prior.masses))
    return record


def _compute_cell_cdf(masses: np.ndarray) -> np.ndarray:
    """Return the CDF with a floor on each cell's mass, so that a chain can leave any cell."""
    return compute_cdf(masses + 1e-12 * masses.sum())


def _compute_incomplete_beta(a: float, b: float, end: float) -> float:
    """Integrate e^(a-1) (1-e)^(b-1) from 0 to `end`, near 1. This avoids SciPy's import time."""
    powers = np.arange(20)
    binomials = np.cumprod(np.r_[1, (powers[1:] - a) / powers[1:]])  # of the series in 1 - e
    tail = np.sum(binomials * (1 - end) ** (powers + b) / (powers + b))
    return float(math.gamma(a) * math.gamma(b) / math.gamma(a + b) - tail)


def _make_settings_record(unknown: UnknownPlanets, smooth: bool) -> np.ndarray:
    record = np.zeros(1, get_record_dtype("settings"))
    for name in ("lowest", "highest", "count_ratio"):
        record[name] = getattr(unknown, name)
    record["rarity"] = unknown.short_period_weight
    record["highest_ecc"] = unknown.max_ecc
    record["closest_ratio"] = unknown.min_period_ratio
    record["closest_resolved_ratio"] = unknown.min_resolved_period_ratio
    record["short_from"] = 1 / unknown.short_period
    record["ecc_a"] = a = unknown.ecc.alpha
    record["ecc_b"] = b = unknown.ecc.beta
    record["fixed_ecc"] = unknown.user_ecc.value if isinstance(unknown.user_ecc, Fixed) else NONE
    if isinstance(unknown.user_ecc, Distribution):
        edges = np.linspace(0, unknown.max_ecc, Tabulated.CELLS + 1)
        record["ecc_sums"] = _compute_cell_cdf(np.diff(unknown.user_ecc.cdf(edges)))
    total = unknown.integrate_frequency_prior(unknown.highest)
    if unknown.user_ecc is None:  # a given prior's density is normalised already
        total = total * _compute_incomplete_beta(a, b, unknown.max_ecc)
    record["log_normaliser"] = np.log(total)
    record["width"] = _make_prior_record(unknown.width)
    record["smooth"] = smooth
    record["level_variance"] = LEVEL_SIGMAS**2
    record["level_weight"] = LEVEL_WEIGHTS
    return record


class Scan(NamedTuple):
    """Results by state. The last two fields are also by frequency, for an added sinusoid."""

    log_likelihood: np.ndarray
    chi_square: np.ndarray
    information: np.ndarray  # (…, 2, 2)
    score: np.ndarray  # (…, 2)

    def estimate_amplitudes(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the two amplitudes' mean and covariance under a normal prior of sigma `width`."""
        # The precision is [[a, b], [b, c]]. Rounding must not make it singular.
        a = np.maximum(self.information[..., 0, 0], 0) + width**-2
        b = self.information[..., 0, 1]
        c = np.maximum(self.information[..., 1, 1], 0) + width**-2
        determinant = np.maximum(a * c - b * b, 1e-12 * a * c)
        covariance = np.stack([c, -b, -b, a], -1) / determinant[..., None]
        covariance = covariance.reshape(self.information.shape)
        return np.einsum("...ij,...j->...i", covariance, self.score), covariance

    def compute_delta_chi2(self, width: float) -> np.ndarray:
        """Return the reduction in χ² from the sinusoid."""
        mean, _ = self.estimate_amplitudes(width)
        return np.einsum("...i,...i->...", mean, self.score)


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows are in time order, with times counted from `t_ref`."""

    rows: np.ndarray
    y: np.ndarray  # the velocities less the mean of the linear terms' priors
    columns: list[Column]
    # By name: the kernel's parameters, the jitters, the calibrations, then the columns' widths.
    priors: dict[str, PowerLaws]
    unknown: UnknownPlanets
    known: np.ndarray = field(default_factory=lambda: np.empty(0, KNOWN_PLANET))
    rotation: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))  # period by coherence
    smooth: bool = True  # whether the rotation is oscillators, or damped cosines
    fixed_noise: tuple[np.ndarray, ...] = ()  # the engine's arguments, for a numeric term
    order: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # indices into the data
    t_ref: float = 0
    flat_width: float = 1e3  # prior sigma of a known planet's amplitudes, too wide to shrink K

    @property
    def span(self) -> float:
        return float(np.ptp(self.rows["t"]))

    @property
    def slot_count(self) -> int:
        """The maximum number of planets in a state. Known planets come first."""
        return self.unknown.most

    @property
    def column_count(self) -> int:
        """The number of columns in C: the data, then the regressors, in whole pairs."""
        return (len(self.columns) + 2) // 2 * 2

    def get_parameter_index(self, parameter: str) -> int:
        return list(self.priors).index(parameter)

    def get_values(self, records: np.ndarray, parameter: str) -> np.ndarray:
        return np.exp(records["parameters"][..., self.get_parameter_index(parameter)])

    def get_coefficients(self, records: np.ndarray) -> dict[str, np.ndarray]:
        """Return the linear coefficients by label, relative to their prior means."""
        draws = records["coefficients"]
        return {column.label: draws[..., k] for k, column in enumerate(self.columns, start=1)}

    def to_data_order(self, values: np.ndarray) -> np.ndarray:
        """Reorder the last axis of `values` from time order to the data's order."""
        return values[..., np.argsort(self.order)]

    def _get_record_fields(self) -> list[tuple[str, DTypeLike, tuple[int, ...]]]:
        return [
            *((name, float, ()) for name in get_record_dtype("state_head").names or ()),
            ("planets", PLANET, (self.slot_count,)),
            ("parameters", float, (len(self.priors),)),  # their logarithms
            ("coefficients", float, (self.column_count,)),
        ]

    @property
    def record_dtype(self) -> np.dtype:
        """The type of one draw: a state without its outlier levels."""
        return np.dtype(self._get_record_fields())

    def make_states(self, count: int) -> np.ndarray:
        """Return `count` states with no planets or outliers, and each parameter at `prior.low`."""
        # by observation, and by night at its first one
        levels = ("levels", float, (2, len(self.y)))
        states = np.zeros(count, [*self._get_record_fields(), levels])
        states["parameters"] = [prior.low for prior in self.priors.values()]
        return states

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        """The leading arguments of both routines, as listed in csrc/detect/problem.h."""
        matrix = np.zeros((self.column_count, len(self.y)))
        widths = np.full(self.column_count, float(NONE))
        matrix[0] = self.y
        for k, column in enumerate(self.columns, start=1):
            matrix[k] = column.values
            widths[k] = self.get_parameter_index(column.width)
        priors = np.array([_make_prior_record(prior) for prior in self.priors.values()])
        return [
            _make_settings_record(self.unknown, self.smooth).view(float),
            self.rows.view(float),
            matrix,
            widths,
            priors.view(float),
            self.known.view(float),
            compute_cdf(self.rotation),
        ]

    def call_native(
        self, routine: str, options: list[int], states: np.ndarray, *arguments: np.ndarray
    ) -> None:
        instruments = int(max(self.rows["instrument"].max(), self.rows["jitter_group"].max())) + 1
        night_columns = int(self.rows["column"].max()) + 1
        coherence_cells = self.rotation.shape[1]
        config = np.array([instruments, night_columns, self.slot_count, coherence_cells, *options])
        arrays = [config, *self._arrays, states.view(float), *arguments, *self.fixed_noise]
        binding.call_routine(routine, arrays)

    def compute_weighted_residuals(self, states: np.ndarray) -> np.ndarray:
        """Return C⁻¹ (y - mean) for each state, where C is its noise covariance."""
        states = np.ascontiguousarray(states)
        empty = np.empty(0)
        weighted = np.empty((len(states), len(self.y)))
        self.call_native(
            "detect_scan",
            [],
            states,
            empty,
            empty,
            np.empty((len(states), 2)),
            empty,
            weighted,
        )
        return weighted

    def scan_frequencies(
        self,
        states: np.ndarray,
        frequencies: np.ndarray | None = None,
        envelope: float | np.ndarray = 1,
    ) -> Scan:
        """Return the marginal likelihood, and the statistics of a sinusoid at each frequency.

        The linear terms are integrated out. `envelope` multiplies the sinusoid, and has shape (),
        (observations,) or (frequencies, observations).
        """
        n = len(self.y)
        states = np.ascontiguousarray(states)
        frequencies = np.empty(0) if frequencies is None else np.array(frequencies, float)
        work = len(frequencies) * n * len(states)
        batches = 1 + min(work // MAX_SCAN_BATCH_SIZE, len(frequencies) // MIN_BATCH_FREQUENCIES)
        evidence = np.empty((len(states), 2))
        batch_sums = []
        envelope = envelope * np.ones(n)
        for batch in np.array_split(np.arange(len(frequencies)), batches):
            arguments = envelope[batch] if envelope.ndim == 2 else envelope
            # The products cos·cos, cos·sin and sin·sin, then cos·y and sin·y.
            batch_sums.append(np.empty((len(states), len(batch), 5)))
            outputs = evidence, batch_sums[-1], np.empty(0)
            self.call_native("detect_scan", [], states, frequencies[batch], arguments, *outputs)
        sums = np.concatenate(batch_sums, axis=1)
        return Scan(
            log_likelihood=evidence[:, 0] - n / 2 * np.log(2 * np.pi),
            chi_square=evidence[:, 1],
            information=sums[..., [[0, 1], [1, 2]]],
            score=sums[..., 3:],
        )

"""The named components of the mean and of the noise, each with its parameters.

They are declarative: `observations` builds PyMC variables from them, and `inference.rjmcmc` the C
sampler's arrays. Every array is in the order of the observations, unless documented otherwise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.priors import Prior

TREND = ("trend", "curvature")  # the coefficients of t and t², about the mean time


class Period(NamedTuple):
    """A measured rotation period and its standard deviation, in days."""

    value: float
    sd: float


@dataclass(frozen=True)
class Parameter:
    """A scalar parameter. Those with the same `name` form a vector, indexed by `member`."""

    name: str
    prior: Prior
    unit: str = "m/s"
    member: str | None = None  # an instrument, or a regressor

    @property
    def label(self) -> str:
        """The parameter's row label in the summary."""
        return self.name if self.member is None else f"{self.name}[{self.member}]"


@dataclass(frozen=True, eq=False)
class Component:
    name: str
    parameters: tuple[Parameter, ...]

    def get_parameters(self, name: str) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.name == name]


@dataclass(frozen=True, eq=False)
class Linear(Component):
    """A part of the mean: each parameter is the coefficient of one column."""

    def build_design_matrix(self, data: RVData) -> np.ndarray:
        """Return an array of shape (parameters, observations)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Offsets(Linear):
    """Each instrument's zero point."""

    def build_design_matrix(self, data: RVData) -> np.ndarray:
        return np.eye(len(data.instruments))[:, data.instrument_index]


@dataclass(frozen=True, eq=False)
class Trend(Linear):
    """A power of the time since the mean epoch. NUTS samples the coefficient in units of `step`."""

    power: int
    step: float

    def build_design_matrix(self, data: RVData) -> np.ndarray:
        return (data.t - data.t.mean())[None] ** self.power


@dataclass(frozen=True, eq=False)
class Regressors(Linear):
    """Any other columns, such as an activity indicator."""

    values: np.ndarray

    def build_design_matrix(self, data: RVData) -> np.ndarray:
        return self.values


@dataclass(frozen=True, eq=False)
class InstrumentNoise(Component):
    """The error bars, and each instrument's `jitter` and nightly `calibration`."""

    variance: np.ndarray  # independent variance of each observation
    night_variance: np.ndarray | None  # known variance shared within a night
    has_nights: bool
    paired: bool  # whether jitter and calibration are sampled with TotalRatioTransform


@dataclass(frozen=True, eq=False)
class Outliers(Component):
    """Variance inflation of any observation or night, more probable where `suspect` is set."""

    suspect: np.ndarray


@dataclass(frozen=True, eq=False)
class RedNoise(Component):
    """An exponential kernel, with the parameters `{name}_sigma` and `{name}_time`."""


@dataclass(frozen=True, eq=False)
class Rotation(Component):
    """Damped oscillators at the rotation period, its half and its third, with one decay time.

    `table` refines the priors of the period and the coherence: it has the probabilities, given the
    indicators, of a uniform grid in their logarithms.
    """

    table: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Growth(Component):
    """Multiplies the rotation and the drift by exp(`growth` × activity): spots follow the cycle."""

    activity: np.ndarray


@dataclass(frozen=True, eq=False)
class DampedCosine(Component):
    """A cosine of fixed period and decay time, whose sigma has the component's name."""

    period: float
    tau: float


@dataclass(frozen=True, eq=False)
class Transits(Component):
    """The stellar density, each light curve's limb darkening and dilution, and segment baselines.

    NUTS samples the transit duration of the planet `anchor` instead of the density.
    """

    anchor: str
    excluded_rows: np.ndarray  # indices of the light curve's flares and outliers


@dataclass(frozen=True, eq=False)
class TransitTimes(Component):
    """Free transit times of the planet `name`, which scatter about its linear ephemeris.

    The one parameter is the standard deviation of that scatter.
    """

    epochs: np.ndarray  # counted from the planet's `t_conj`
    initial_times: np.ndarray
    scale: float  # in days: the unit of the sampler's coordinates


@dataclass(frozen=True, eq=False)
class Eclipse(Component):
    """The secondary eclipse of the planet `name`. The one parameter is its depth.

    Its shape is fixed, since it is only approximate and must not bias the transit's geometry.
    """

    template: np.ndarray  # for each row of the light curves: 0 outside the eclipse, -1 if total


@dataclass(frozen=True, eq=False)
class FluxNoise(Component):
    """Each light curve's jitter and Matérn kernel, and perhaps oscillators for the rotation."""


@dataclass(frozen=True, eq=False)
class CustomNoise(Component):
    """The user's term, or their function of the data that declares priors and returns one."""

    source: Any

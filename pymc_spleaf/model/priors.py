"""The prior of one parameter.

One object provides the description, the density, the PyMC variable and the C sampler's parameters,
which keeps them consistent. A family is a class with the name and arguments of the PyMC
distribution; otherwise it overrides `get_distribution`.
"""

from dataclasses import dataclass, field, fields
from typing import ClassVar

import numpy as np

MIN_POSITIVE_VALUE = 1e-100  # replaces 0 in logarithms


@dataclass(frozen=True)
class Prior:
    """A prior. If `is_user_defined`, it is meant to be informative about the posterior."""

    is_user_defined: bool = field(default=False, kw_only=True)

    @property
    def description(self) -> str:
        return (
            f"{self._format_formula()}, as given"
            if self.is_user_defined
            else self._format_formula()
        )

    def _format_formula(self) -> str:
        family, arguments = self.get_distribution()
        formatted = ", ".join(f"{name}={value:.6g}" for name, value in arguments.items())
        return f"{family}({formatted})"

    def get_distribution(self) -> tuple[str, dict[str, float]]:
        """Return the name of the PyMC distribution, and its arguments."""
        names = [
            prior_field.name
            for prior_field in fields(self)
            if prior_field.name != "is_user_defined"
        ]
        return type(self).__name__, {name: getattr(self, name) for name in names}

    @property
    def sd(self) -> float:
        """The standard deviation; infinite where the prior is not compared with a posterior."""
        return np.inf

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density within the support, up to a constant."""
        return np.zeros_like(x)

    @property
    def centre(self) -> float:
        return self.get_loc_and_scale()[0]

    def clip_initial_value(self, value: float) -> float:
        """Adapt `value`, estimated under another prior or none, as an initial value for NUTS."""
        return value

    def get_loc_and_scale(self) -> tuple[float, float]:
        """Return an element's prior for the C sampler and `Planet`. A scale of 0 fixes it."""
        raise ValueError(f"An orbit's element cannot have the prior {self.description} here.")

    def to_power_laws(self) -> PowerLaws:
        """Convert the prior of a positive parameter to the C sampler's representation."""
        raise ValueError(
            f"detect cannot take the prior {self.description} for a positive parameter."
        )

    def to_linear_form(self) -> tuple[float, Prior]:
        """Return the mean and the prior of sigma, for a coefficient that C marginalises."""
        raise ValueError(
            f"detect cannot integrate out a coefficient with the prior {self.description}."
        )


@dataclass(frozen=True)
class Fixed(Prior):
    value: float

    @property
    def description(self) -> str:
        return f"fixed at {self.value!r}"

    def get_loc_and_scale(self) -> tuple[float, float]:
        return self.value, 0

    def to_power_laws(self) -> PowerLaws:
        value = max(self.value, MIN_POSITIVE_VALUE)
        return PowerLaws.from_limits(value, value)

    def to_linear_form(self) -> tuple[float, Prior]:
        return self.value, Fixed(0)


@dataclass(frozen=True)
class Normal(Prior):
    mu: float
    sigma: float

    def _format_formula(self) -> str:
        digits = 15 if self.is_user_defined else 10  # a transit time needs full precision
        return f"Normal(mu={self.mu:.{digits}g}, sigma={self.sigma:.6g})"

    @property
    def sd(self) -> float:
        return self.sigma

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        return -(((x - self.mu) / self.sigma) ** 2) / 2

    def get_loc_and_scale(self) -> tuple[float, float]:
        return self.mu, self.sigma

    def to_linear_form(self) -> tuple[float, Prior]:
        return self.mu, Fixed(self.sigma)


@dataclass(frozen=True)
class TruncatedNormal(Prior):
    mu: float
    sigma: float
    lower: float
    upper: float

    def _format_formula(self) -> str:
        digits = 10 if self.upper - self.lower < 1e-2 * abs(self.mu) else 6
        formatted = (f"{name}={x:.{digits}g}" for name, x in self.get_distribution()[1].items())
        return f"TruncatedNormal({', '.join(formatted)})"

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        return Normal(self.mu, self.sigma).compute_log_density(x)

    def clip_initial_value(self, value: float) -> float:
        """Clip to the bounds: a detection's draw can lie outside the mode that this prior keeps."""
        margin = 0.02 * (self.upper - self.lower)
        return float(np.clip(value, self.lower + margin, self.upper - margin))

    def get_loc_and_scale(self) -> tuple[float, float]:
        return self.mu, self.sigma


@dataclass(frozen=True)
class HalfNormal(Prior):
    sigma: float

    @property
    def sd(self) -> float:
        return self.sigma * np.sqrt(1 - 2 / np.pi)

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        return Normal(0, self.sigma).compute_log_density(x)


@dataclass(frozen=True)
class LogNormal(Prior):
    """`width` has the median's unit: the sigma of the logarithm is width/median."""

    median: float
    width: float

    def _format_formula(self) -> str:
        return f"LogNormal(median={self.median!r}, sigma={self.width / self.median:.6g})"

    def get_distribution(self) -> tuple[str, dict[str, float]]:
        return "LogNormal", {"mu": np.log(self.median), "sigma": self.width / self.median}

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        return Normal(0, self.width / self.median).compute_log_density(
            np.log(x / self.median)
        ) - np.log(x)

    def get_loc_and_scale(self) -> tuple[float, float]:
        return self.median, self.width


@dataclass(frozen=True)
class LogLogistic(Prior):
    """The logarithm is logistic about ln `median`, with this scale."""

    median: float
    scale: float

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        z = np.log(x / self.median) / self.scale
        return z - 2 * np.logaddexp(0, z) - np.log(x)


@dataclass(frozen=True)
class Exponential(Prior):
    scale: float

    def _format_formula(self) -> str:
        return f"Exponential(mean={self.scale:.6g})"

    @property
    def sd(self) -> float:
        return self.scale

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        return -x / self.scale


@dataclass(frozen=True)
class Beta(Prior):
    alpha: float
    beta: float

    def _format_formula(self) -> str:
        return f"Beta({self.alpha:g}, {self.beta:g})"

    @property
    def sd(self) -> float:
        total = self.alpha + self.beta
        return np.sqrt(self.alpha * self.beta / (total + 1)) / total

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        return (self.alpha - 1) * np.log(np.maximum(x, MIN_POSITIVE_VALUE)) + (
            self.beta - 1
        ) * np.log1p(-x)


@dataclass(frozen=True)
class Uniform(Prior):
    lower: float
    upper: float


@dataclass(frozen=True)
class UniformImpact(Prior):
    def _format_formula(self) -> str:
        return "Uniform(0, 1 + radius ratio)"


@dataclass(frozen=True)
class UniformAngle(Prior):
    def _format_formula(self) -> str:
        return "Uniform(-pi, pi)"


@dataclass(frozen=True)
class UniformPhase(Prior):
    def _format_formula(self) -> str:
        return "Uniform in phase"


@dataclass(frozen=True)
class PowerLaws(Prior):
    """For ln x: rising as x from `bottom` to `low`, flat to `knee`, falling as x^-slope to `high`.

    The four limits are logarithms.
    """

    bottom: float
    low: float
    knee: float
    high: float
    slope: float

    @classmethod
    def from_limits(
        cls, low: float, high: float, knee: float = np.inf, slope: float = 1
    ) -> PowerLaws:
        """Return a log-uniform prior from `low` to `high`, with a power-law tail above `knee`."""
        low, knee, high = np.log([low, np.clip(knee, low, high), high]).tolist()
        return cls(low, low, knee, high, slope)

    @property
    def is_free(self) -> bool:
        return self.high > self.low

    @property
    def reaches_zero(self) -> bool:
        return self.bottom < self.low

    def rescale_to_unit(self, unit: float) -> PowerLaws:
        """The prior of x/unit."""
        limits = np.array([self.bottom, self.low, self.knee, self.high]) - np.log(unit)
        bottom, low, knee, high = limits.tolist()
        return PowerLaws(bottom, low, knee, high, self.slope)

    def _format_formula(self) -> str:
        low, knee, high = np.exp([self.low, self.knee, self.high])
        tail = f"then as x^-{self.slope + 1:g}"
        if self.reaches_zero:
            return f"flat to {low:.3g}, log-uniform to {knee:.3g}, {tail}"
        if self.knee < self.high:
            return f"log-uniform from {low:.3g} to {knee:.3g}, {tail}"
        return f"LogUniform({low:.3g}, {high:.3g})"

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        log = np.log(x)
        return np.minimum(log - self.low, 0) - self.slope * np.maximum(log - self.knee, 0) - log

    def to_power_laws(self) -> PowerLaws:
        return self


@dataclass(frozen=True)
class Tabulated(PowerLaws):
    """Any other prior of a positive parameter, as masses on a uniform grid of ln x, for C."""

    CELLS: ClassVar[int] = 128
    masses: tuple[float, ...]


@dataclass(frozen=True)
class HierarchicalNormal(Prior):
    """A shrinkage prior: zero-mean normal with an inferred sigma, so unneeded terms tend to 0.

    The coefficients of one component share their sigma.
    """

    sigma: PowerLaws

    def _format_formula(self) -> str:
        return f"Normal about 0, with a sigma that is {self.sigma.description}"

    def to_linear_form(self) -> tuple[float, Prior]:
        return 0, self.sigma

"""A prior that the user gives: as numbers, as text, or as a PyMC `.dist()`.

Text is parsed and never evaluated, since it may come from a file.
"""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pymc_spleaf.model.prior_families import FAMILIES
from pymc_spleaf.model.priors import Fixed, PowerLaws, Prior, Tabulated

NAMED_PRIORS = {
    "kipping": "Beta(0.867, 3.03)",  # Kipping (2013)
    "van_eylen_single": "HalfNormal(0.32)",  # Van Eylen et al. (2019), for one transiting planet
    "van_eylen_multi": "HalfNormal(0.083)",  # and for several
}
EXAMPLES = '0.3, 20+-0.5, 0.3+0.1-0.05 or "Beta(0.867, 3.03)"'
NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
SYMMETRIC = re.compile(rf"{NUMBER}(?:\+/?-|±){NUMBER}")
ASYMMETRIC = re.compile(rf"{NUMBER}\+{NUMBER}/?-{NUMBER}")
CONSTANTS = {"pi": np.pi, "inf": np.inf}
MAX_TEXT_LENGTH = 300
LIMITS = ("lower", "upper")
NEGLIGIBLE_TAIL_PROBABILITY = 1e-6
INITIAL_TAIL_PROBABILITY = 1e-3


@dataclass(frozen=True)
class Distribution(Prior):
    """One of `FAMILIES`, truncated at `lower` and `upper`."""

    family: str
    arguments: tuple[float, ...]
    lower: float = -np.inf
    upper: float = np.inf

    @cached_property
    def _scipy_distribution(self) -> Any:
        from scipy import stats  # late: it is slow to import, and adds warning filters

        return FAMILIES[self.family].make_scipy_distribution(
            stats, *map(np.float64, self.arguments)
        )

    @cached_property
    def cdf_limits(self) -> np.ndarray:
        """The untruncated CDF at `lower` and `upper`."""
        return self._scipy_distribution.cdf(np.array([self.lower, self.upper]))

    def cdf(self, x: Any) -> np.ndarray:
        low, high = self.cdf_limits
        return np.clip(
            (self._scipy_distribution.cdf(np.asarray(x, float)) - low) / (high - low), 0, 1
        )

    def compute_quantile(self, probability: Any) -> np.ndarray:
        low, high = self.cdf_limits
        values = self._scipy_distribution.ppf(low + np.asarray(probability) * (high - low))
        return np.clip(values, self.lower, self.upper)

    @property
    def text(self) -> str:
        """The prior in input syntax, at full precision."""
        _, arguments = self.get_distribution()
        return f"{self.family}({', '.join(f'{k}={float(x)!r}' for k, x in arguments.items())})"

    def _format_formula(self) -> str:
        _, arguments = self.get_distribution()
        return f"{self.family}({', '.join(f'{k}={x:.15g}' for k, x in arguments.items())})"

    def get_distribution(self) -> tuple[str, dict[str, float]]:
        """Return the family and its arguments, followed by any finite truncation limits."""
        arguments = dict(zip(FAMILIES[self.family].arguments, self.arguments, strict=True))
        limits = {name: x for name in LIMITS if np.isfinite(x := getattr(self, name))}
        return self.family, arguments | limits

    @property
    def centre(self) -> float:
        return (
            self.arguments[0] if self._is_untruncated_normal else float(self.compute_quantile(0.5))
        )

    @property
    def sd(self) -> float:
        """Half the width of the central 68% interval, which is finite for heavy tails too."""
        return float(np.ptp(self.compute_quantile([0.1587, 0.8413]))) / 2

    @property
    def _is_untruncated_normal(self) -> bool:
        return self.family == "Normal" and bool(np.isinf([self.lower, self.upper]).all())

    def compute_log_density(self, x: np.ndarray) -> np.ndarray:
        return self._scipy_distribution.logpdf(x)

    def clip_initial_value(self, value: float) -> float:
        """Clip `value` to exclude `INITIAL_TAIL_PROBABILITY` in each tail."""
        return float(
            np.clip(
                value,
                *self.compute_quantile([INITIAL_TAIL_PROBABILITY, 1 - INITIAL_TAIL_PROBABILITY]),
            )
        )

    def truncate_to_range(self, lower: float, upper: float) -> Distribution:
        """Truncate the prior to a parameter's range, from `lower` to `upper`."""
        lower_tail, upper_tail = self.cdf(lower), 1 - self.cdf(upper)
        if lower_tail + upper_tail > 0.99 or (
            self.family in ("Uniform", "LogUniform") and lower_tail + upper_tail > 0
        ):
            raise ValueError(f"{self._format_formula()} reaches outside {lower:g} to {upper:g}.")
        return replace(
            self,
            lower=lower if lower_tail > NEGLIGIBLE_TAIL_PROBABILITY else self.lower,
            upper=upper if upper_tail > NEGLIGIBLE_TAIL_PROBABILITY else self.upper,
        )

    def get_loc_and_scale(self) -> tuple[float, float]:
        # The sampler itself restricts an eccentricity to [0, 1].
        if self.family == "Normal" and self.lower in (-np.inf, 0) and self.upper in (np.inf, 1):
            mu, sigma = self.arguments
            return mu, sigma
        return super().get_loc_and_scale()

    def to_linear_form(self) -> tuple[float, Prior]:
        if not self._is_untruncated_normal:
            return super().to_linear_form()
        mu, sigma = self.arguments
        return mu, Fixed(sigma)

    def to_power_laws(self) -> PowerLaws:
        low, high = np.log(
            self.compute_quantile(
                [10 * NEGLIGIBLE_TAIL_PROBABILITY, 1 - 10 * NEGLIGIBLE_TAIL_PROBABILITY]
            )
        ).tolist()
        edges = np.exp(np.linspace(low, high, Tabulated.CELLS + 1))
        return Tabulated(low, low, high, high, 1, tuple(np.diff(self.cdf(edges)).tolist()))


def _make_distribution(
    family: str, positional: list[float], keywords: dict[str, float]
) -> Distribution:
    if family == "TruncatedNormal":
        keywords = dict(zip(LIMITS, positional[2:], strict=False)) | keywords
        return _make_distribution("Normal", positional[:2], keywords)
    if family not in FAMILIES:
        choices = ", ".join([*FAMILIES, "TruncatedNormal", *NAMED_PRIORS])
        raise ValueError(f"there is no distribution {family!r}. There are {choices}.")
    names = FAMILIES[family].arguments
    values = dict(zip(names, positional, strict=False))
    is_repeated = values.keys() & keywords.keys() or len(positional) > len(names)
    values |= keywords
    if is_repeated or not set(names) <= values.keys() <= {*names, *LIMITS}:
        raise ValueError(f"{family} takes {' and '.join(names)}, once each.")
    arguments = tuple(values.pop(name) for name in names)
    prior = Distribution(family, arguments, **values, is_user_defined=True)
    with np.errstate(all="ignore"):
        is_proper = (
            np.isfinite(arguments).all() and np.diff(prior.cdf_limits)[0] > 0 and prior.sd > 0
        )
    if not is_proper:
        raise ValueError(
            f"{prior._format_formula()} is no distribution: check its widths and limits."
        )
    return prior


def _parse_number(node: ast.expr) -> float:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_parse_number(node.operand)
    if isinstance(node, ast.Name) and node.id in CONSTANTS:
        return CONSTANTS[node.id]
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(node.value)  # type: ignore[arg-type]
    raise ValueError(f"{ast.unparse(node)!r} is not a plain number.")


def _from_text(text: str) -> Prior:
    text = NAMED_PRIORS.get(text.strip().lower(), text).strip()
    for pattern in (re.compile(NUMBER), SYMMETRIC, ASYMMETRIC):
        if match := pattern.fullmatch(text):
            return _from_numbers([float(number) for number in match.groups()])
    expression = text.removeprefix("pm.").replace(".dist(", "(")
    try:
        call = ast.parse(expression[:MAX_TEXT_LENGTH], mode="eval").body
    except SyntaxError, ValueError, MemoryError:
        call = None
    if isinstance(call, ast.Name):
        return _make_distribution(call.id, [], {})
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise ValueError(f"{text!r} is not like {EXAMPLES}.")
    keywords = {str(keyword.arg): _parse_number(keyword.value) for keyword in call.keywords}
    return _make_distribution(call.func.id, [*map(_parse_number, call.args)], keywords)


def _from_numbers(numbers: list[float]) -> Prior:
    """Parse a value, a value and its error, or a value and its upper and lower errors."""
    value, *errors = numbers
    if not np.isfinite(value) or len(errors) > 2:
        raise ValueError(f"{numbers} is not a value with at most two errors.")
    if not any(errors):
        return Fixed(value, is_user_defined=True)
    return _make_distribution("Normal" if len(errors) == 1 else "SplitNormal", numbers, {})


def _from_pymc(rv: Any) -> Prior:
    from pytensor.graph.basic import Constant
    from pytensor.graph.traversal import graph_inputs

    inputs = rv.owner.inputs if rv.owner else []
    parameters = [x for x in inputs if getattr(x.type, "ndim", None) == 0]
    is_fixed = all(isinstance(x, Constant) for x in graph_inputs(parameters))
    if not parameters or rv.ndim or not is_fixed:
        raise ValueError("a .dist() must be a scalar whose arguments are numbers.")
    numbers = [float(x.eval(mode="FAST_COMPILE")) for x in parameters]
    base = getattr(rv.owner.op, "base_rv_op", rv.owner.op)  # within pm.Truncated
    operation = str(getattr(base, "name", None) or base)
    limits = {}
    if base is not rv.owner.op or operation == "truncated_normal":
        limits = dict(zip(LIMITS, numbers[-2:], strict=True))
        numbers = numbers[:-2]
    by_operation = {family.operation: name for name, family in FAMILIES.items()}
    family = by_operation.get(operation.removeprefix("truncated_"), operation)
    if family == "HalfNormal":  # PyTensor's has a location too
        numbers = numbers[1:]
    if family in ("Exponential", "Gamma"):  # and these take a scale for PyMC's rate
        numbers[-1] = 1 / numbers[-1]
    return _make_distribution(family, numbers, limits)


def as_prior(value: Any) -> Prior:
    if isinstance(value, Prior):
        return value
    if isinstance(value, str):
        return _from_text(value)
    if hasattr(value, "owner"):
        return _from_pymc(value)
    numbers = list(value) if isinstance(value, tuple | list | np.ndarray) else [value]
    if not numbers or not all(isinstance(x, Real) and not isinstance(x, bool) for x in numbers):
        raise ValueError(f"{value!r} is not a number, a pair, a .dist(), or text like {EXAMPLES}.")
    return _from_numbers([float(x) for x in numbers])


def as_priors(priors: Any) -> dict[str, Prior]:
    """Parse the argument `priors`."""
    if not isinstance(priors, Mapping):
        raise TypeError(f'priors must be a dict by label, such as {{"ecc": 0}}, not {priors!r}.')
    parsed = {}
    for label, value in priors.items():
        try:
            parsed[str(label)] = as_prior(value)
        except ValueError as error:
            raise ValueError(f"The prior of {label}: {error}") from None
    return parsed


def serialize_prior(prior: Prior) -> float | str:
    """Return the representation of a user-defined prior in a file."""
    if isinstance(prior, Fixed):
        return prior.value
    assert isinstance(prior, Distribution)
    return prior.text

"""Declaration of a spec's parameters as PyMC variables, with their initial values."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_spleaf._base.values import Tensor, as_tensor
from pymc_spleaf.distributions.power_laws import PowerLaws
from pymc_spleaf.distributions.transforms import PART_PREFIX, declare_variable
from pymc_spleaf.model import priors as prior_types
from pymc_spleaf.model.components import Parameter
from pymc_spleaf.model.priors import Fixed, Prior
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.split_normal import SplitNormal
from pymc_spleaf.model.user_priors import Distribution

CUSTOM_FAMILIES = {"PowerLaws": PowerLaws, "SplitNormal": SplitNormal}


def get_pymc_distribution(priors: Sequence[Prior]) -> tuple[Any, dict[str, Any]]:
    """The PyMC class of these priors, and its arguments: a vector for each one that differs."""
    (family,) = {prior.get_distribution()[0] for prior in priors}
    argument_sets = [prior.get_distribution()[1] for prior in priors]
    arguments = {}
    for name in argument_sets[0]:
        values = np.array([argument_set[name] for argument_set in argument_sets], np.float64)
        arguments[name] = values[0] if (values == values[0]).all() else values
    return CUSTOM_FAMILIES.get(family) or getattr(pm, family), arguments


def as_dist(prior: Prior) -> Any:
    """A scalar `.dist()`, or the number that the prior fixes."""
    if isinstance(prior, Fixed):
        return np.float64(prior.value)
    if isinstance(prior, Distribution) and prior.family == "LogUniform":
        _, *shape_parameters = astuple(prior_types.PowerLaws.from_limits(*prior.arguments))
        return PowerLaws.dist(*shape_parameters)
    family, arguments = get_pymc_distribution([prior])
    is_truncated = isinstance(prior, Distribution) and np.isfinite([prior.lower, prior.upper]).any()
    if not is_truncated or family is SplitNormal:
        return family.dist(**arguments)
    limits = {name: arguments.pop(name, None) for name in ("lower", "upper")}
    # These two have a closed form: draws need no rejection sampling, and logp no compiler.
    if family is pm.Normal:
        return pm.TruncatedNormal.dist(**arguments, **limits)
    if family is pm.HalfNormal:
        return pm.TruncatedNormal.dist(0, **arguments, **limits | {"lower": limits["lower"] or 0})
    return pm.Truncated.dist(family.dist(**arguments), **limits)


class Variables:
    """Declares variables in the current model. `initvals` collects their initial values."""

    def __init__(self, spec: ModelSpec) -> None:
        self.initvals: dict[str, np.ndarray] = {}
        self._start = spec.start

    def _record_initial_value(
        self, rv: Tensor, parameters: Sequence[Parameter], unit: float = 1
    ) -> None:
        if all(parameter.label in self._start for parameter in parameters):
            values = (
                np.array([x.prior.clip_initial_value(self._start[x.label]) for x in parameters])
                / unit
            )
            self.initvals[rv.name] = np.asarray(values if rv.ndim else values[0], rv.dtype)

    def _declare_parameter(
        self, name: str, parameter: Parameter, step: float | None = None
    ) -> Tensor:
        """Declare a free scalar, or return the constant of a fixed parameter."""
        if isinstance(parameter.prior, Fixed):
            return as_tensor(parameter.prior.value)
        rv = declare_variable(name, as_dist(parameter.prior), step)
        self._record_initial_value(rv, [parameter])
        return as_tensor(rv)

    def declare_scalar(self, parameter: Parameter, step: float | None = None) -> Tensor:
        """Declare a scalar that the samplers' initial jitter moves by at most `step`."""
        value = self._declare_parameter(parameter.name, parameter, step)
        if isinstance(parameter.prior, Fixed):
            return pm.Deterministic(parameter.name, value)
        return value

    def declare_scaled(self, parameter: Parameter, step: float) -> Tensor:
        """As `declare_scalar`, but a default normal prior is sampled as `{name}_scaled`."""
        if parameter.prior.is_user_defined:
            return self.declare_scalar(parameter, step)
        centre, width = parameter.prior.get_loc_and_scale()
        steps = pm.Normal(f"{parameter.name}_scaled", centre / step, width / step)
        self._record_initial_value(steps, [parameter], step)
        return pm.Deterministic(parameter.name, np.float64(step) * steps)

    def declare_vector(self, name: str, parameters: Sequence[Parameter], **options: Any) -> Tensor:
        """Declare a vector. `options` are those of a PyMC distribution, such as `dims`."""
        if any(parameter.prior.is_user_defined for parameter in parameters):
            return pm.Deterministic(name, self._declare_parts(name, parameters), **options)
        family, arguments = get_pymc_distribution([parameter.prior for parameter in parameters])
        rv = family(name, **arguments, shape=(len(parameters),), **options)
        self._record_initial_value(rv, parameters)
        return as_tensor(rv)

    def _declare_parts(self, name: str, parameters: Sequence[Parameter]) -> Tensor:
        """Declare one variable per user-defined prior, and one vector for the default priors."""
        entries = {
            k: self._declare_parameter(f"{PART_PREFIX}{name}_{k}", parameter)
            for k, parameter in enumerate(parameters)
            if parameter.prior.is_user_defined
        }
        if default_indices := [k for k in range(len(parameters)) if k not in entries]:
            default_vector = self.declare_vector(
                f"{PART_PREFIX}{name}", [parameters[k] for k in default_indices]
            )
            entries |= {k: default_vector[index] for index, k in enumerate(default_indices)}
        return pt.stack([entries[k] for k in range(len(parameters))])


def add_dimension(name: str, parameters: Sequence[Parameter]) -> str:
    """Add a coordinate of the parameters' members to the model, and return `name`."""
    pm.modelcontext(None).add_coord(name, [parameter.member for parameter in parameters])
    return name

"""Checks that a trace was sampled from a given model."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.values import Tensor, get_numeric_value
from pymc_spleaf.posterior.graph import Evaluator, build_logp, substitute_variables
from pymc_spleaf.posterior.trace import SAMPLE_DIMS

MISMATCH = "The trace does not match the model: "
# With these, another step moved the point after NUTS had recorded its density.
OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}


def _describe_variables(model: pm.Model, posterior: xr.Dataset) -> str:
    free = [rv.name for rv in model.free_RVs]
    return f"The trace has {list(posterior.data_vars)}; the model's free variables are {free}."


def check_variables(idata: xr.DataTree, model: pm.Model, posterior: xr.Dataset) -> None:
    """Check the variables' names and shapes, and the data."""
    if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(f"{MISMATCH}it lacks {missing}. {_describe_variables(model, posterior)}")
    evaluator = Evaluator(model, posterior)
    _check_constant_data(idata, model)
    _check_shapes(evaluator)
    _check_observed(idata, evaluator)


def get_recorded_logp(idata: xr.DataTree) -> xr.DataArray | None:
    stats = get_group(idata, "sample_stats")
    recorded = next((stats[name] for name in ("lp", "logp") if name in stats), None)
    return recorded if recorded is not None and recorded.dims == SAMPLE_DIMS else None


def check_match(idata: xr.DataTree, model: pm.Model, posterior: xr.Dataset) -> None:
    check_variables(idata, model, posterior)
    trace_names, inventory = list(posterior.data_vars), _describe_variables(model, posterior)
    evaluator = Evaluator(model, posterior)
    _check_deterministics(evaluator)
    agrees = _compare_recorded_logp(idata, evaluator)
    # Variables that the user has added are harmless, but only the density can identify them.
    if not agrees and (extra := [name for name in trace_names if name not in model.named_vars]):
        raise ValueError(
            f"{MISMATCH}the model lacks {extra}. {inventory} If you added those to the trace "
            "yourself, drop them."
        )
    if agrees is False:
        raise ValueError(
            f"{MISMATCH}the log density that the sampler recorded is not the model's, so a prior, "
            f"a fixed parameter, the times or the error bars have changed. {inventory} If you "
            "edited the draws on purpose, drop lp or logp from sample_stats."
        )


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    if np.shape(first) != np.shape(second):
        # ArviZ stores a scalar as a vector of one.
        return np.size(first) == np.size(second) == 1 and _are_equal(
            np.ravel(first), np.ravel(second)
        )
    return np.array_equal(first, second, equal_nan=True)


def _get_tolerance(model: pm.Model) -> float:
    """Return the relative rounding difference allowed between sampler back ends."""
    variables = [*model.basic_RVs, *model.deterministics]
    return 1e-4 if any(variable.dtype == "float32" for variable in variables) else 1e-7


def _check_constant_data(idata: xr.DataTree, model: pm.Model) -> None:
    used = set(ancestors([*model.basic_RVs, *model.potentials]))
    for name, stored in get_group(idata, "constant_data").data_vars.items():
        variable = model.named_vars.get(name)
        actual = get_numeric_value(variable) if variable in used else None
        if actual is not None and not _are_equal(actual, stored.values):
            raise ValueError(
                f"{MISMATCH}the data {name!r} have changed since sampling. Put them back with "
                "pm.set_data."
            )


def _check_shapes(evaluator: Evaluator) -> None:
    # In the model's order, since a shape may depend on earlier variables.
    for rv in evaluator.model.free_RVs:
        stored, shape = evaluator.posterior[rv.name].shape[2:], rv.type.shape
        if None in shape:
            node = rv.owner.clone_with_new_inputs(evaluator.substitute_values(rv.owner.inputs))
            lengths = evaluator.compile_expressions([node.outputs[rv.index].shape])((0, 0))[0]
            shape = tuple(map(int, lengths))
        if stored != shape:
            raise ValueError(
                f"{MISMATCH}{rv.name!r} has shape {stored} in the trace and {shape} in the model."
            )
        dims = evaluator.model.named_vars_to_dims.get(rv.name, ())
        for dim in set(dims) & set(evaluator.posterior.coords):
            _check_labels(dim, evaluator.model.coords.get(dim), evaluator.posterior[dim].values)


def _check_labels(dim: str, expected: tuple | None, stored: np.ndarray) -> None:
    """Detect only a permutation, since serialisation may change the labels' type."""
    model_labels, trace_labels = [*map(str, expected or ())], [*map(str, stored)]
    if model_labels != trace_labels and sorted(model_labels) == sorted(trace_labels):
        raise ValueError(
            f"{MISMATCH}{dim!r} is {trace_labels} in the trace and {model_labels} in the model."
        )


def _check_observed(idata: xr.DataTree, evaluator: Evaluator) -> None:
    stored, names = get_group(idata, "observed_data"), evaluator.model.observed_RVs
    shared = [rv for rv in names if rv.name in stored]
    if stored.data_vars and names and not shared:
        raise ValueError(
            f"{MISMATCH}it observed {list(stored.data_vars)}, and the model observes "
            f"{[rv.name for rv in names]}."
        )
    for rv, actual in zip(shared, evaluator.compile_expressions(shared)((0, 0)), strict=True):
        if not _are_equal(actual, stored[rv.name].values):
            raise ValueError(
                f"{MISMATCH}the observed values of {rv.name!r} differ (shape "
                f"{stored[rv.name].shape} in the trace, {np.shape(actual)} in the model)."
            )


def _check_deterministics(evaluator: Evaluator) -> None:
    """Compare deterministics: a Planet with another period has the same free variables."""
    posterior, model = evaluator.posterior, evaluator.model
    fitted = set(ancestors([*model.basic_RVs, *model.potentials]))
    shared = [
        variable
        for variable in model.deterministics
        if variable.name in posterior and evaluator.is_determined(variable)
        # One on a grid of new times may have followed pm.set_data.
        if not (set(ancestors([variable])) - fitted) & set(model.data_vars)
    ]
    index, tolerance = evaluator.get_probe_indices()[-1], _get_tolerance(model)
    for variable, actual in zip(shared, evaluator.compile_expressions(shared)(index), strict=True):
        stored = posterior[variable.name][index].values
        scale = np.max(np.abs(stored[np.isfinite(stored)].astype(float)), initial=1e-3)
        if np.shape(actual) != stored.shape or not np.allclose(
            actual, stored, rtol=0, atol=tolerance * scale, equal_nan=True
        ):
            values = f" ({stored} in the trace, {actual} in the model)" if not stored.ndim else ""
            raise ValueError(f"{MISMATCH}the same draw gives another {variable.name!r}{values}.")


def _compare_recorded_logp(idata: xr.DataTree, evaluator: Evaluator) -> bool | None:
    """Return whether the recorded logp matches the model's, or None if none is comparable."""
    stats, model = get_group(idata, "sample_stats"), evaluator.model
    if (recorded := get_recorded_logp(idata)) is None:
        return None
    if OTHER_STEPS & set(stats.data_vars) or model.discrete_value_vars:
        return None
    try:
        recorded = recorded.sel({dim: evaluator.posterior[dim].values for dim in SAMPLE_DIMS})
    except KeyError, ValueError:
        return None
    values = {model.rvs_to_values[rv]: to_unconstrained(model, rv) for rv in model.free_RVs}
    density = evaluator.compile_expressions(substitute_variables([build_logp(model)], values))
    # Some samplers record the potential energy. One draw is enough: at the edge of a variable's
    # range, its transform does not invert exactly.
    return any(
        np.isclose(abs(density(index)[0]), abs(recorded.values[index]), _get_tolerance(model), 1e-3)
        for index in evaluator.get_probe_indices()
    )


def to_unconstrained(model: pm.Model, rv: Tensor) -> Tensor:
    transform = model.rvs_to_transforms.get(rv)
    value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    return model.rvs_to_values[rv].type.filter_variable(value.astype(model.rvs_to_values[rv].dtype))

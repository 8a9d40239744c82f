"""A model's log density as a function of one vector of the unconstrained coordinates.

The C library evaluates it, so nothing is compiled. NUTS, the optimiser and the evidence share it.
"""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.values import Tensor
from pymc_spleaf.ops._assembly import Untraceable
from pymc_spleaf.ops._whole import compile_programs
from pymc_spleaf.posterior.graph import PYTHON, evaluate_initial_point, substitute_variables
from pymc_spleaf.posterior.match import to_unconstrained

Function = Callable[[np.ndarray], list[np.ndarray]]
Point = dict[str, np.ndarray]


def warn_compilation_required(reason: Untraceable) -> None:
    emit_warning(
        Diagnostic(
            Code.COMPILATION_REQUIRED,
            f"The model must be compiled, which takes longer to start: {reason}.",
            {"reason": str(reason)},
        ),
        stacklevel=5,
    )


def _get_value_shapes(model: pm.Model) -> dict[str, Any]:
    """Return the value variables' shapes, from static types if possible, to avoid compiling."""
    shapes = {}
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        keeps_shape = getattr(model.rvs_to_transforms.get(rv), "ndim_supp", None) == 0
        shapes[value.name] = rv.type.shape if keeps_shape else value.type.shape
    return model.eval_rv_shapes() if any(None in x for x in shapes.values()) else shapes


def compute_initial_point(
    model: pm.Model, initvals: dict[str, Any], is_builtin_model: bool = False
) -> Point:
    """Return the unconstrained initial point, checking its shapes for a user's model.

    The initial point determines the length of each variable in the vector.
    """
    if is_builtin_model:
        strategies = model.rvs_to_initial_values | {model[name]: x for name, x in initvals.items()}
        if not any(isinstance(x, str) for x in strategies.values()):  # such as "prior"
            names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
            return dict(zip(names, evaluate_initial_point(model, strategies), strict=True))
    point = make_initial_point_fn(model=model, overrides=initvals)(0)
    shapes = _get_value_shapes(model)
    for rv in model.free_RVs:
        name = model.rvs_to_values[rv].name
        if point[name].shape != (shape := tuple(map(int, shapes[name]))):
            raise ValueError(
                f"The initial value of {rv.name} gives {name} the shape {point[name].shape}, "
                f"where the model has {shape}."
            )
    return point


def _build_logp_and_gradient(density: Tensor, values: list[Tensor]) -> list[Tensor]:
    density = rewrite_graph(density, include=("canonicalize", "stabilize"))
    gradients = pt.grad(density, values, disconnected_inputs="ignore")
    return [density, pt.concatenate([gradient.ravel() for gradient in gradients])]


class Density:
    """A model's log density and gradient, evaluated by the C library.

    Raises Untraceable if the library does not support the model, unless `may_compile` is true.
    `is_builtin_model` means that the model has no user-defined part, and so needs few rewrites.

    Attributes
    ----------
    start
        The model's initial point, with `initvals` applied.
    posterior
        Returns the log density and its gradient. The density includes the transforms' Jacobians.
    likelihood
        The same for the observed variables alone, if `with_likelihood` is true.
    expand
        Returns the values of `recorded`: all unobserved variables, or at least the free ones.
    """

    def __init__(
        self,
        model: pm.Model,
        initvals: dict[str, Any],
        *,
        may_compile: bool = False,
        with_likelihood: bool = False,
        is_builtin_model: bool = False,
    ) -> None:
        self.is_builtin_model = is_builtin_model
        self.model = model
        self._point = point = compute_initial_point(model, initvals, is_builtin_model)
        self._shapes = {value: point[value.name].shape for value in model.value_vars}
        self.start = self.ravel_point(point)
        self.labels = [
            f"{value.name}_{k}" for value in self._shapes for k in range(point[value.name].size)
        ]
        self.recorded = model.unobserved_RVs
        if with_likelihood:  # as two terms, so that subexpressions are shared
            likelihood = _build_logp_and_gradient(model.observedlogp, model.value_vars)
            prior = _build_logp_and_gradient(model.varlogp + model.potentiallogp, model.value_vars)
            groups = [[x + y for x, y in zip(likelihood, prior, strict=True)], likelihood]
        else:
            groups = [_build_logp_and_gradient(model.logp(), model.value_vars)]
        self.is_compiled = False
        try:
            functions: list[Any] = self._translate_graphs(groups)
        except Untraceable as reason:
            if not may_compile:
                raise
            warn_compilation_required(reason)
            functions = self._compile_graphs(groups)
            self.is_compiled = True
        self.posterior = functions[0]
        self.likelihood = functions[1] if with_likelihood else None
        self.expand = functions[-1]

    def ravel_point(self, point: Point) -> np.ndarray:
        return np.concatenate([point[value.name].ravel() for value in self._shapes], dtype=float)

    def get_coordinate_mask(self, variables: list[Tensor]) -> np.ndarray:
        """Return a mask of the coordinates of the free `variables`."""
        is_among = [self.model.values_to_rvs[value] in variables for value in self._shapes]
        return np.repeat(is_among, [self._point[value.name].size for value in self._shapes])

    def _ravel_inputs(self, groups: list[list[Tensor]]) -> tuple[Tensor, list[list[Tensor]]]:
        """Rewrite `groups` and the recorded variables in terms of one vector and constant data."""
        vector = pt.tensor(dtype="float64", shape=self.start.shape)
        pieces = dict(zip(self._shapes, self._split_vector(vector), strict=True))
        groups = [*groups, self.model.replace_rvs_by_values(self.recorded)]
        outputs = [output for group in groups for output in group]
        for x in graph_inputs(outputs):
            if isinstance(x, SharedVariable) and type(x.type) is pt.TensorType:
                pieces[x] = pt.constant(x.get_value(), dtype=x.dtype)
        pieces = {
            old: old.type.filter_variable(new.astype(old.dtype)) for old, new in pieces.items()
        }
        replaced = iter(substitute_variables(outputs, pieces))
        return vector, [[next(replaced) for _ in group] for group in groups]

    def _split_vector(self, x: Any) -> list[Any]:
        sizes = [int(np.prod(shape)) for shape in self._shapes.values()]
        ends = np.cumsum(sizes).tolist()
        return [
            x[end - size : end].reshape(shape)
            for end, size, shape in zip(ends, sizes, self._shapes.values(), strict=True)
        ]

    def _build_programs(self, groups: list[list[Tensor]]) -> list[Any]:
        if not all(isinstance(x.type, pt.TensorType) for x in self.recorded):
            raise Untraceable("a variable is not a dense tensor")
        vector, groups = self._ravel_inputs(groups)
        outputs = [output for group in groups for output in group]
        if any(isinstance(x, SharedVariable) for x in graph_inputs(outputs)):
            raise Untraceable("the model holds a random generator or a sparse matrix")
        is_checked = self.model.check_bounds
        checks = "check_parameter_to_ninf_switch" if is_checked else "remove_check_parameter"
        if self.is_builtin_model:
            with suppress(Untraceable):
                return compile_programs(vector, groups, f"local_{checks}", is_stable=True)
        return compile_programs(vector, groups, f"local_{checks}")

    def _translate_graphs(self, groups: list[list[Tensor]]) -> list[Any]:
        if {value.dtype for value in self._shapes} != {"float64"}:
            raise Untraceable("every free variable must be float64")
        try:
            return self._build_programs(groups)
        except Untraceable:  # retry without deterministics, which can be computed after sampling
            self.recorded = self.model.free_RVs
            if not self.model.deterministics:
                raise
            return self._build_programs(groups)

    def _compile_graphs(self, groups: list[list[Tensor]]) -> list[Function]:
        self.recorded = self.model.free_RVs
        vector, (*groups, recorded) = self._ravel_inputs(groups)
        densities = [pm.compile([vector], group, on_unused_input="ignore") for group in groups]
        return [*densities, pytensor.function([vector], recorded, mode=PYTHON)]

    def compute_values(self, x: np.ndarray) -> Point:
        """Return the recorded variables at `x`, by name."""
        names = [variable.name for variable in self.recorded]
        return dict(zip(names, self.expand(x), strict=True))

    def compute_free_values(self, x: np.ndarray) -> Point:
        """Return the free variables at `x`, in the format of `initvals`."""
        values = self.compute_values(x)
        return {rv.name: values[rv.name] for rv in self.model.free_RVs}

    def compute_coordinates(self, posterior: xr.Dataset) -> np.ndarray:
        """Return the unconstrained draws of `posterior`, with shape (chain, draw, coordinate)."""
        model = self.model
        variables: Sequence[Tensor] = [model.values_to_rvs[value] for value in self._shapes]
        inputs = {rv: rv.type() for rv in variables}
        forward = substitute_variables([to_unconstrained(model, rv) for rv in variables], inputs)
        draws = {
            placeholder: pt.constant(np.asarray(posterior[rv.name].values, rv.dtype))
            for rv, placeholder in inputs.items()
        }
        with np.errstate(all="ignore"):
            pieces = pytensor.function([], vectorize_graph(forward, draws), mode=PYTHON)()
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in pieces], axis=-1, dtype=float)


def get_model_state(model: pm.Model) -> list[Any]:
    """Return the cache key of a density. Variables compare by identity, and data by bytes."""
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    values = [model.rvs_to_values[rv] for rv in model.basic_RVs]
    data = [
        (x.get_value(borrow=True).shape, x.get_value(borrow=True).tobytes())
        for x in graph_inputs(variables + values)
        if isinstance(x, SharedVariable) and type(x.type) is pt.TensorType
    ]
    transforms = [model.rvs_to_transforms.get(rv) for rv in model.free_RVs]
    return [variables, values, data, transforms, model.check_bounds]


_DENSITY_CACHE: dict[pm.Model, tuple[list[Any], Density | str]] = {}  # at most one entry


def _cache_density(model: pm.Model, outcome: Density | str) -> None:
    _DENSITY_CACHE.clear()
    _DENSITY_CACHE[model] = get_model_state(model), outcome


def get_density(
    model: pm.Model,
    initvals: dict[str, Any],
    may_compile: bool = False,
    is_builtin_model: bool = False,
) -> Density:
    """Return the model's density, cached for an unchanged model: building it takes 1-2 s."""
    state, cached = _DENSITY_CACHE.get(model, (None, None))
    if cached is not None and state == get_model_state(model):
        if isinstance(cached, str) and not may_compile:  # a cached failure
            raise Untraceable(cached)
        if isinstance(cached, Density) and cached.is_builtin_model == is_builtin_model:
            density = copy.copy(cached)
            density.start = density.ravel_point(compute_initial_point(model, initvals))
            return density
    try:
        density = Density(
            model, initvals, may_compile=may_compile, is_builtin_model=is_builtin_model
        )
    except Untraceable as reason:
        _cache_density(model, str(reason))
        raise
    if not density.is_compiled:
        _cache_density(model, density)
    return density


def estimate_parameter_scales(density: Function, x: np.ndarray) -> np.ndarray:
    """Return, for each coordinate, a step of at most 1 that lowers logp by about 1."""
    centre_logp = density(x)[0]
    scales = np.ones(len(x))
    for k in range(len(x) if np.isfinite(centre_logp) else 0):
        for _ in range(12):
            step = scales[k] * (np.arange(len(x)) == k)
            logp_decrease = centre_logp - (density(x - step)[0] + density(x + step)[0]) / 2
            if logp_decrease < 2:
                break
            scales[k] /= np.sqrt(min(logp_decrease, 1e4)) if np.isfinite(logp_decrease) else 10
    return scales

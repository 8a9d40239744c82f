"""One SpleafMvNormal of a model, evaluated numerically at each draw of a trace."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from rich.console import Console
from rich.progress import track

from pymc_spleaf._base.diagnostic import (
    emit_warning,
)
from pymc_spleaf._base.values import Tensor, Value, as_tensor, get_array_module, is_symbolic
from pymc_spleaf.distributions.engine import Engine
from pymc_spleaf.distributions.mv_normal import SpleafMvNormalRV
from pymc_spleaf.posterior.graph import Evaluator, Index
from pymc_spleaf.posterior.match import check_match
from pymc_spleaf.posterior.rounding import check_rounding_error
from pymc_spleaf.posterior.trace import (
    SAMPLE_DIMS,
    TraceLike,
    as_trace,
    get_posterior,
    thin_posterior,
)
from pymc_spleaf.terms import Term
from pymc_spleaf.terms._blocks import CovariancePart

T = TypeVar("T")

ALL_MEMBERS = object()


@dataclass(frozen=True, eq=False)
class Draw:
    index: Index
    t: np.ndarray
    residual: np.ndarray  # the data minus mu
    parts: list[CovariancePart]
    extras: list[Any]
    noise: Term | None = None  # the term that has those parts, with numbers as its parameters
    member: tuple[int, ...] = ()  # its batch index

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.t, self.parts)

    def check_finite(self, values: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ValueError(
                f"In a draw of chain {self.index[0]}, the mean is not finite or the covariance is "
                "not positive definite. Was this trace sampled from this model?"
            )
        return values


def _select_variable(model: pm.Model, var_name: str | None) -> Tensor:
    spleaf_rvs = [rv for rv in model.root.basic_RVs if isinstance(rv.owner.op, SpleafMvNormalRV)]
    names = [rv.name for rv in spleaf_rvs]
    if not spleaf_rvs:
        rv_names = [rv.name for rv in model.root.basic_RVs]
        raise ValueError(f"The model has no SpleafMvNormal; its variables are {rv_names}.")
    if var_name is not None:
        for name in (model.name_for(var_name), var_name):
            if name in names:
                return spleaf_rvs[names.index(name)]
        raise ValueError(f"There is no SpleafMvNormal named {var_name!r}; there are {names}.")
    candidates = [rv for rv in spleaf_rvs if rv in model.observed_RVs] or spleaf_rvs
    if len(candidates) > 1:
        raise ValueError(f"The model has several SpleafMvNormal: set var_name to one of {names}.")
    return candidates[0]


class Fitted:
    """A SpleafMvNormal and its posterior. A latent variable's draws serve as its data.

    For a batch, `member` is a label, an index or ALL_MEMBERS. `rv`, `mu`, `t` and `noise` belong to
    the first selected member.
    """

    def __init__(
        self,
        idata: TraceLike,
        model: pm.Model | None,
        var_name: str | None,
        draws: int | None,
        member: Any = None,
        is_trusted: bool = False,
    ) -> None:
        """If `is_trusted`, skip the check that the trace matches the model."""
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.Model):
            raise TypeError("Pass the PyMC model as model=, or call this inside `with model:`.")
        self._whole = batch_rv = _select_variable(model, var_name)
        self.model = model.root
        self.name: str = batch_rv.name
        self.is_observed = batch_rv in self.model.observed_RVs
        idata = as_trace(idata, self.model)
        self.posterior = thin_posterior(get_posterior(idata), draws)
        if not is_trusted:
            check_match(idata, self.model, self.posterior)
        self.evaluator = Evaluator(self.model, self.posterior)
        self.whole_mu, t, noise = batch_rv.owner.op.unpack(batch_rv.owner.inputs)
        if set(ancestors([as_tensor(t)])) & set(self.model.free_RVs):
            raise ValueError(f"The times of {self.name!r} depend on a free variable; fix them.")
        times, values = self.evaluator.compile_expressions([as_tensor(t), batch_rv])((0, 0))
        self.times: np.ndarray = np.broadcast_to(times, values.shape)
        self.members = self._resolve_members(member)
        self.t = self.times[self.members[0]]
        self.rv = self.select_member(batch_rv)
        self.mu = self.select_member(self.whole_mu)
        core_ndims = iter(batch_rv.owner.op.core_ndims[1:])
        self._noise = noise
        self.noise = noise.map_parameters(
            lambda value: self._select_parameter(value, next(core_ndims), self.members[0])
        )
        self.shape = tuple(self.posterior.sizes[dim] for dim in SAMPLE_DIMS)
        self._step = 1
        self._cache: dict[tuple, Any] | None = None

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The labels of the batch's dimensions and then the rows', by the model's names if any."""
        named = self.model.named_vars_to_dims.get(self.name) or [None] * self.times.ndim
        return {
            dim or f"{self.name}_dim_{k}": _to_label_array(
                self.model.coords.get(dim) or range(length)
            )
            for k, (dim, length) in enumerate(zip(named, self.times.shape, strict=True))
        }

    def _resolve_members(self, member: Any) -> list[tuple[int, ...]]:
        batch = self.times.shape[:-1]
        if member is ALL_MEMBERS or (member is None and not batch):
            return list(np.ndindex(batch))
        keys = member if isinstance(member, tuple) else (member,)
        if not batch:
            raise ValueError(f"{self.name!r} is not a batch, so it has no member {member!r}.")
        if member is None or len(keys) != len(batch):
            raise ValueError(
                f"{self.name!r} is a batch of series, of shape {batch}. Choose one with member=, "
                "by its label or its number."
            )
        indices = []
        for key, labels in zip(keys, self.axes.values(), strict=False):
            if key in labels.tolist():
                key = labels.tolist().index(key)
            elif not isinstance(key, Integral) or not 0 <= int(key) < len(labels):
                raise ValueError(f"{self.name!r} has no member {key!r}; it has {labels.tolist()}.")
            indices.append(int(key))
        return [tuple(indices)]

    def select_member(self, values: Value) -> Value:
        """Return the first member's slice of an expression that broadcasts to the batch."""
        member = self.members[0]
        return pt.broadcast_to(values, self.times.shape)[member] if member else values

    def thin_draws(self, draws: int) -> Fitted:
        """Return a copy that iterates over about `draws` draws."""
        thinned = copy.copy(self)
        thinned._step = max(1, int(np.prod(self.shape)) // draws)
        return thinned

    def copy_with_cache(self) -> Fitted:
        """Return a copy that caches its evaluations, for repeated passes over few draws."""
        cached = copy.copy(self)
        cached._cache = {}
        return cached

    def _get_cached(self, key: tuple, factory: Callable[..., T], *arguments: Any) -> T:
        if self._cache is None:
            return factory(*arguments)
        if key not in self._cache:
            self._cache[key] = factory(*arguments)
        return self._cache[key]

    def _compile_expressions(self, expressions: list[Tensor]) -> Callable[[Index], list[Any]]:
        if not all(map(self.evaluator.is_determined, expressions)):
            raise ValueError(
                f"{self.name!r}, or an expression given with it, depends on a random variable that "
                "is not one of this model's."
            )
        return self.evaluator.compile_expressions(expressions)

    def _make_evaluator(self, extras: list[Tensor]) -> Callable[[Index], list[Draw]]:
        """Return a function from an index to each member's `Draw`."""
        parameters: list[Value] = []
        self._noise.map_parameters(parameters.append)
        residual = self._whole - self.whole_mu
        evaluate = self._compile_expressions([residual, *filter(is_symbolic, parameters), *extras])

        def get_draws(index: Index) -> list[Draw]:
            values = evaluate(index)
            return [self._make_draw(index, member, iter(values)) for member in self.members]

        return get_draws

    def _make_cached_evaluator(self, extras: list[Tensor]) -> Callable[[Index], list[Draw]]:
        """Compile the first call's `extras` with the main graph, and later ones separately."""
        first_extras, evaluate = self._get_cached(
            ("first",), lambda: (extras, self._make_evaluator(extras))
        )
        later = {
            x: self._get_cached((x,), self._compile_expressions, [x])
            for x in extras
            if x not in first_extras
        }

        def get_draws(index: Index) -> list[Draw]:
            draws = self._get_cached(index, evaluate, index)
            values = dict(zip(first_extras, draws[0].extras, strict=True))
            values |= {x: self._get_cached((x, index), later[x], index)[0] for x in later}
            return [replace(draw, extras=[values[x] for x in extras]) for draw in draws]

        return get_draws

    def iterate_draws(
        self, extras: Sequence[Value] = (), progress: str | None = None
    ) -> Iterator[Draw]:
        """Yield each draw with `extras` evaluated. `progress` labels a progress bar, if any."""
        evaluation = self._make_evaluator if self._cache is None else self._make_cached_evaluator
        get_draws = evaluation([*map(as_tensor, extras)])
        indices: Any = list(self.evaluator.list_indices())[:: self._step]
        if progress:
            indices = track(indices, progress, console=Console(stderr=True))
        for index in indices:
            for draw in get_draws(index):
                for diagnostic in (
                    check_rounding_error(draw.t, draw.parts) if index == (0, 0) else ()
                ):
                    emit_warning(diagnostic, stacklevel=2)
                yield draw

    def _select_parameter(self, parameter: Value, core_ndim: int, member: tuple[int, ...]) -> Value:
        """Return one member's slice of a noise parameter."""
        if parameter.ndim == core_ndim:
            return parameter
        shape = self.times.shape[: len(member) + core_ndim]
        return get_array_module(parameter).broadcast_to(parameter, shape)[member]

    def _make_draw(self, index: Index, member: tuple[int, ...], values: Iterator[Any]) -> Draw:
        residual = next(values)[member]
        core_ndims = iter(self._whole.owner.op.core_ndims[1:])
        noise = self._noise.map_parameters(
            lambda value: next(values) if is_symbolic(value) else value
        )
        noise = noise.map_parameters(
            lambda value: self._select_parameter(value, next(core_ndims), member)
        )
        t = self.times[member]
        draw = Draw(index, t, residual, noise.get_parts(), list(values), noise, member)
        draw.check_finite(residual)
        return draw

    def to_data_array(self, values: np.ndarray, axes: dict[str, np.ndarray]) -> xr.DataArray:
        coords = {name: self.posterior[name].values for name in SAMPLE_DIMS} | axes
        return xr.DataArray(values, dims=list(coords), coords=coords, name=self.name)


def _to_label_array(labels: Sequence[Any]) -> np.ndarray:
    """Convert tuple labels to strings, which netCDF can store."""
    return np.array([str(label) if isinstance(label, tuple) else label for label in labels])

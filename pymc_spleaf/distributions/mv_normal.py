"""The multivariate normal distribution with an S+LEAF covariance."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.model import modelcontext
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.replace import _vectorize_node, vectorize_graph
from pytensor.tensor import TensorLike
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.utils import normalize_size_param

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.inputs import as_numbers, as_times, as_value, check_length
from pymc_spleaf._base.times import check_resolution
from pymc_spleaf._base.values import (
    Tensor,
    Value,
    as_tensor,
    draw_standard_normal,
    get_known_shape,
    get_numeric_value,
    is_symbolic,
    unwrap_constant,
)
from pymc_spleaf.distributions.amplitude_check import check_amplitude_priors
from pymc_spleaf.distributions.covariance import Covariance
from pymc_spleaf.terms._base import Term, get_core_ndim


def _fill_template(template: Term, parameters: Sequence[Value]) -> Term:
    remaining = iter(parameters)
    return template.map_parameters(lambda _: unwrap_constant(next(remaining)))


def _get_core_ndims(template: Term) -> list[int]:
    """Return the core rank of `t` and of each parameter."""
    ndims = [1]
    template.map_parameters(ndims.append)
    return ndims


def _apply_covariance_method(
    method: Callable, template: Term, vectors: Tensor, *inputs: Value
) -> Tensor:
    """Call `method(covariance, vectors)`. In a vectorized graph, `inputs` have batch axes."""
    arguments, ndims = [vectors, *inputs], [1, *_get_core_ndims(template)]
    batches = {}
    if [x.ndim for x in inputs] != ndims[1:]:
        for k, (x, ndim) in enumerate(zip(arguments, ndims, strict=True)):
            if x.ndim > ndim:
                arguments[k] = pt.tensor(dtype=x.dtype, shape=x.type.shape[x.ndim - ndim :])
                batches[arguments[k]] = x
    vectors, t, *parameters = arguments
    result = method(Covariance(unwrap_constant(t), _fill_template(template, parameters)), vectors)
    return vectorize_graph(result, batches) if batches else result


def _color_noise(covariance: Covariance, white: Tensor) -> Tensor:
    return covariance.engine.color(white)


def _get_batch_shape(size: Any, mu: Tensor) -> tuple:
    return tuple(mu.shape)[:-1] if rv_size_is_none(size) else tuple(size)


class _InnerNormalRV(NormalRV):
    """The white noise inside `SpleafMvNormalRV`, which determines its size."""


@_change_dist_size.register(_InnerNormalRV)
def _skip_resize(op: _InnerNormalRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    # `pm.vectorize_over_posterior` traverses inner graphs, which PyTensor may fail to copy.
    return rv.type()


class SpleafMvNormalRV(SymbolicRandomVariable):
    """Inputs: the generator, the size, mu, t, then the terms' parameters.

    `template` is the noise model with each parameter replaced by its rank, so the covariance can be
    rebuilt from the node's inputs in a transformed model.
    """

    name = "spleaf_mv_normal"
    _print_name = ("SpleafMvNormal", "\\operatorname{SpleafMvNormal}")
    template: Term

    @classmethod
    def rv_op(
        cls,
        mu: Value,
        t: Value,
        *parameters: Value,
        template: Term,
        size: Any = None,
        rng: Any = None,
    ) -> Tensor:
        """Build the random variable from its flattened inputs.

        :meta private:
        """
        arguments = [normalize_rng_param(rng), normalize_size_param(size)]
        arguments += map(as_tensor, (mu, t, *parameters))
        # Fresh inputs, since one variable may serve as several parameters.
        inner = [variable.type() for variable in arguments]
        rng, size, mu, t, *parameters = inner  # type: ignore[assignment]
        next_rng, white = draw_standard_normal(
            (*_get_batch_shape(size, mu), t.shape[-1]), rng, _InnerNormalRV()
        )
        draws = _apply_covariance_method(_color_noise, template, white, t, *parameters) + mu
        batch_shape = (
            pt.basic.infer_static_shape(arguments[1])[1] if not rv_size_is_none(size) else ()
        )
        if batch_shape:
            draws = pt.specify_shape(draws, (*batch_shape, None))
        cores = ["(n)" if mu.ndim else "()", "(n)"]
        cores += [
            f"(p{k})" if ndim else "()" for k, ndim in enumerate(_get_core_ndims(template)[1:])
        ]
        signature = f"[rng],[size],{','.join(cores)}->[rng],(n)"
        op = cls(inputs=inner, outputs=[next_rng, draws], extended_signature=signature)
        op.template = template
        return op(*arguments)

    def rebuild_rv(self, *inputs: Value, **kwargs: Any) -> Tensor:
        return self.rv_op(*inputs, template=self.template, **kwargs)

    @property
    def core_ndims(self) -> list[int]:
        return _get_core_ndims(self.template)

    def unpack(self, inputs: Sequence[Value]) -> tuple[Value, Value, Term]:
        """Return mu, t and the noise model of a node with `inputs`, including any batch axes."""
        _, _, mu, t, *parameters = inputs
        return mu, unwrap_constant(t), _fill_template(self.template, parameters)


@_change_dist_size.register(SpleafMvNormalRV)
def _resize_rv(op: SpleafMvNormalRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    _, size, mu, *others = rv.owner.inputs
    return op.rebuild_rv(
        mu, *others, size=(*new_size, *_get_batch_shape(size, mu)) if expand else new_size
    )


@_vectorize_node.register(SpleafMvNormalRV)
def _vectorize_rv(op: SpleafMvNormalRV, node: Any, rng: Any, size: Any, *inputs: Tensor) -> Any:
    """Prepend the new axes to the variable's existing batch axes."""
    batch_ndim = node.outputs[1].ndim - 1
    aligned, shapes = [], []
    for new, old, core in zip(
        inputs, node.inputs[2:], [1, *_get_core_ndims(op.template)], strict=True
    ):
        if added := new.ndim - old.ndim:
            shapes.append(tuple(new.shape)[:added])
            new = pt.expand_dims(new, tuple(range(added, added + batch_ndim + core - old.ndim)))
        aligned.append(new)
    if not shapes:
        return op.make_node(rng, size, *inputs)
    batch = _get_batch_shape(size, aligned[0])
    size = (*pt.broadcast_shape(*shapes, arrays_are_shapes=True), *batch[len(batch) - batch_ndim :])
    return op.rebuild_rv(*aligned, size=size, rng=rng).owner


@_logprob.register(SpleafMvNormalRV)
def _compute_logp(
    op: SpleafMvNormalRV, values: Sequence[Tensor], *inputs: Value, **kwargs: Any
) -> Tensor:
    _, _, mu, *others = inputs
    return _apply_covariance_method(Covariance.logp, op.template, values[0] - mu, *others)


@_support_point.register(SpleafMvNormalRV)
def _get_support_point(
    op: SpleafMvNormalRV, rv: Tensor, rng: Any, size: Any, mu: Tensor, t: Tensor, *_: Any
) -> Tensor:
    return pt.full((*_get_batch_shape(size, mu), t.shape[-1]), mu, dtype="float64")


class SpleafMvNormal(Continuous):
    """N(mu, C), where C is the covariance of `noise` at times `t`; O(n) for logp and for draws.

    Parameters
    ----------
    name : str
        Name of the variable in the current model.
    mu : tensor_like, scalar or shape (..., n), default 0
        The mean.
    t : tensor_like, shape (..., n)
        The times, in any order; they may repeat. Each batch member may have its own.
    noise : Term
        A sum of `pymc_spleaf.terms`. A parameter of shape (..., 1) has one value per batch
        member, and one of shape (..., n) has one per observation of each member.
    **kwargs
        Arguments of a PyMC distribution, such as `observed`, `dims` and `shape`. `observed` may not
        contain NaN or masked entries: omit those observations.

    Raises
    ------
    TypeError
        If `noise` is not a term.
    ValueError
        If `t` or `observed` is not finite, or the shapes of the arguments do not match.

    Examples
    --------
    >>> t, y = np.array([0.0, 1.0, 2.5]), np.array([0.3, -1.2, 0.8])
    >>> with pm.Model() as model:
    ...     noise = ps.terms.Jitter(1) + ps.terms.Matern32(sigma=pm.HalfNormal("sigma"), rho=5)
    ...     rv = ps.SpleafMvNormal("rv", mu=0, t=t, noise=noise, observed=y)
    >>> model.observed_RVs
    [rv]
    """

    rv_type = SpleafMvNormalRV
    rv_op = SpleafMvNormalRV.rv_op

    def __new__(
        cls, name: str, mu: TensorLike = 0, *, t: TensorLike, noise: Term, **kwargs: Any
    ) -> Tensor:
        batched_times = _as_batched_times(t)
        times = _get_first_member(batched_times)
        if (observed := kwargs.get("observed")) is not None:
            if not is_symbolic(observed):
                kwargs["observed"] = observed = as_numbers(observed, "observed")
            if not observed.ndim:
                raise ValueError("observed must have one value per row, but is a scalar.")
            check_length(observed, "observed", times)
            _check_precision(observed)
            _check_batch(observed, batched_times, noise)
        dims = kwargs.get("dims")
        last_dim = dims if isinstance(dims, str) or not dims else dims[-1]
        if last_dim in (lengths := modelcontext(None).dim_lengths):
            _check_size(lengths[last_dim], f"The dimension {last_dim!r}", times)
        with pytensor.config.change_flags(floatX="float64"):  # PyMC rounds `observed` to floatX
            rv = super().__new__(cls, name, mu, t=batched_times, noise=noise, **kwargs)
        if observed is not None and batched_times.ndim == 1:
            for diagnostic in check_amplitude_priors(
                rv.owner.inputs[2], get_numeric_value(times), get_numeric_value(observed)
            ):
                emit_warning(diagnostic, stacklevel=2)
        return rv

    @classmethod
    def dist(cls, mu: TensorLike = 0, *, t: TensorLike, noise: Term, **kwargs: Any) -> Tensor:
        """Create the distribution without registering it in a model.

        Parameters
        ----------
        mu : tensor_like, scalar or shape (..., n), default 0
            The mean.
        t : tensor_like, shape (..., n)
            The times, in any order; they may repeat. Each batch member may have its own.
        noise : Term
            A sum of `pymc_spleaf.terms`. A parameter of shape (..., 1) has one value per batch
            member, and one of shape (..., n) has one per observation of each member.
        **kwargs
            Arguments of PyMC's `dist`, such as `size` and `shape`.

        Returns
        -------
        TensorVariable, shape (..., n)
            The random variable.
        """
        batched_times = _as_batched_times(t)
        t = _get_first_member(batched_times)
        mu = as_value(mu, "mu")
        Covariance(
            t, noise.map_parameters(_get_first_member) if isinstance(noise, Term) else noise
        )  # validates t and noise
        if get_known_shape(mu)[-1:] != (1,):
            check_length(mu, "mu", t)
        if (shape := kwargs.get("shape")) is not None and not is_symbolic(shape):
            for length in [shape] if isinstance(shape, int) else list(shape)[-1:]:
                _check_size(length, "The last entry of shape", t)
        arguments = [batched_times]
        noise.map_parameters(arguments.append)
        for batched in (value for value in arguments if value.ndim > 1):
            mu = mu + pt.zeros_like(
                as_tensor(batched)[..., :1]
            )  # the batch's shape is read from mu
        inputs = [x[..., 0] if x.ndim > 1 and not get_core_ndim(x) else x for x in arguments[1:]]
        return super().dist(
            [mu, batched_times, *inputs], template=noise.map_parameters(get_core_ndim), **kwargs
        )


def _as_batched_times(t: Any) -> Value:
    if (t.ndim if is_symbolic(t) else np.ndim(t)) < 2:
        return as_times(t)
    check_resolution(get_numeric_value(t) if is_symbolic(t) else t, "t")
    t = as_value(t, "t")
    if (shape := get_known_shape(t))[-1] == 1:
        raise ValueError(f"t must be one value per row, along its last axis, but is {shape}.")
    return t


def _get_first_member(value: Value) -> Value:
    if value.ndim < 2:
        return value
    return value[(0,) * (value.ndim - get_core_ndim(value))]


def _check_batch(observed: Value, t: Value, noise: Term) -> None:
    """Reject a column vector, which would broadcast and count each observation many times."""
    arguments = [t]
    if isinstance(noise, Term):
        noise.map_parameters(arguments.append)
    batch_sizes = get_known_shape(observed)[:-1]
    for shape in (get_known_shape(value) for value in arguments if value.ndim > 1):
        pairs = zip(shape[-2::-1], batch_sizes[::-1], strict=False)
        is_mismatched = any(
            size not in (1, None) and other not in (size, None) for size, other in pairs
        )
        if is_mismatched or len(shape) > observed.ndim:
            raise ValueError(
                f"t or a parameter of the noise has the shape {shape}, which makes it a batch, but "
                f"observed has the shape {get_known_shape(observed)}."
            )


def _check_precision(observed: Value) -> None:
    """Warn if `pm.Data` has lost precision by rounding `observed` to floatX."""
    values = get_numeric_value(observed)
    if values is None or values.dtype != np.float32 or values.size < 2:
        return
    resolution = np.spacing(np.abs(values).max())
    if resolution > 0.01 * np.median(np.abs(np.diff(values.ravel()))) and np.ptp(values):
        emit_warning(
            Diagnostic(
                Code.LOW_PRECISION,
                f"observed is {observed.dtype}, which rounds it to steps of {resolution:.2g}. "
                "Subtract its mean first, pass it as a plain array, or set floatX=float64.",
                {"resolution": resolution},
            ),
            stacklevel=3,
        )


def _check_size(length: Any, label: str, t: Value) -> None:
    length, (n,) = get_numeric_value(length), get_known_shape(t)
    if length is not None and n is not None and length.ndim == 0 and length.item() not in (n, None):
        raise ValueError(f"{label} is {length} long, but t has {n} rows.")

"""`optimize`: the maximum of a model's posterior density, and the Hessian there."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from numpy.typing import ArrayLike

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    ResultWarning,
    emit_warning,
)
from pymc_spleaf.inference.density import (
    Density,
    Function,
    Point,
    estimate_parameter_scales,
    get_density,
)
from pymc_spleaf.inference.initial_points import diagnose_initialization_failure, resolve_initvals
from pymc_spleaf.inference.lbfgsb import minimize_loss
from pymc_spleaf.posterior.graph import PYTHON, substitute_variables

MAX_RESTARTS = 6  # each re-estimates the parameter scales
MAX_ITERATIONS = 300  # per restart
MIN_LOGP_GAIN = 1e-4  # a smaller gain ends the restarts
GRADIENT_TOLERANCE = 0.05  # the largest gradient at a maximum, in logp per parameter scale
DIFFERENCE_STEP = 1e-3  # the finite-difference step, in parameter scales
WIDE_DIFFERENCE_STEP = 0.1


class OptimizeResult(NamedTuple):
    x: np.ndarray
    logp: float
    converged: bool


def _run_lbfgsb(density: Function, x: np.ndarray, current_logp: float) -> np.ndarray:
    scales = estimate_parameter_scales(density, x)

    def compute_loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(x + scales * steps)
        if np.isfinite(logp) and np.isfinite(gradient).all():
            return float(current_logp - logp), -scales * gradient
        return 1e3, np.zeros(len(x))  # a large finite loss makes the line search backtrack

    step, loss = minimize_loss(
        compute_loss,
        len(x),
        max_iterations=MAX_ITERATIONS,
        history_size=30,
        gradient_tolerance=1e-6,
    )
    return x + scales * step if loss <= 0 else x


def maximize_logp(density: Function, initial_point: np.ndarray) -> OptimizeResult:
    """Find a local maximum by L-BFGS-B, rescaling the parameters at each restart.

    If logp is not finite at `initial_point`, return that point with `converged=False`.
    """
    x = initial_point
    current_logp = float(density(x)[0])
    if not np.isfinite(current_logp):
        return OptimizeResult(x, current_logp, converged=False)
    for _ in range(MAX_RESTARTS):
        x = _run_lbfgsb(density, x, current_logp)
        previous_logp = current_logp
        current_logp = float(density(x)[0])
        if current_logp - previous_logp < MIN_LOGP_GAIN:
            derivatives = estimate_parameter_scales(density, x) * density(x)[1]
            return OptimizeResult(
                x, current_logp, converged=bool(np.abs(derivatives).max() < GRADIENT_TOLERANCE)
            )
    return OptimizeResult(x, current_logp, converged=False)


def maximize_conditional_logp(
    free_mask: np.ndarray, density: Function, initial_point: np.ndarray
) -> OptimizeResult:
    """As `maximize_logp`, with the coordinates outside `free_mask` held fixed."""

    def expand_point(free_values: np.ndarray) -> np.ndarray:
        x = initial_point.copy()
        x[free_mask] = free_values
        return x

    def compute_conditional_logp(free_values: np.ndarray) -> list[np.ndarray]:
        logp, gradient = density(expand_point(free_values))
        return [logp, gradient[free_mask]]

    result = maximize_logp(compute_conditional_logp, initial_point[free_mask])
    return result._replace(x=expand_point(result.x))


def _compute_jacobians(function: Function, x: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """Return central differences of each output of `function`, with the coordinate on axis 0."""
    rows = [
        [(above - below) / (2 * size) for above, below in zip(*sides, strict=True)]
        for size, step in zip(steps, np.diag(steps), strict=True)
        for sides in [(function(x + step), function(x - step))]
    ]
    return [np.array(column) for column in zip(*rows, strict=True)]


def compute_whitening_matrix(
    density: Function, x: np.ndarray, scales: np.ndarray
) -> np.ndarray | None:
    """Return the matrix whose rows whiten the density by its Hessian at `x`, if that is finite."""
    _, hessian = _compute_jacobians(density, x, WIDE_DIFFERENCE_STEP * scales)
    if not np.isfinite(hessian).all():
        return None
    curvatures, directions = np.linalg.eigh(-(hessian + hessian.T) / 2 * np.outer(scales, scales))
    # Away from a maximum, curvatures may be negative or near 0. Limit each direction's width to 1.
    min_curvatures = np.sum((directions * scales[:, None]) ** 2, axis=0)
    widths = np.maximum(np.abs(curvatures), min_curvatures) ** -0.5
    return (directions * widths) @ directions.T * scales


class Maximum(dict[str, np.ndarray]):
    """The result of `optimize`: the value of each variable, by name."""

    def __init__(self, density: Density, result: OptimizeResult) -> None:
        self._density = density
        self._x = result.x
        self.logp = result.logp
        self.converged = result.converged
        super().__init__(zip(self._names, self._evaluate_variables(result.x), strict=True))

    @property
    def _names(self) -> list[str]:
        return [variable.name for variable in self._density.model.unobserved_RVs]

    @cached_property
    def _evaluate_variables(self) -> Function:
        """A function for all variables, including deterministics that `Density` omitted."""
        density = self._density
        model = density.model
        if len(density.recorded) == len(model.unobserved_RVs):
            return density.expand
        inputs = {rv: rv.type() for rv in model.free_RVs}
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        outputs = substitute_variables(model.unobserved_RVs, inputs | observed)
        evaluate = pytensor.function(list(inputs.values()), outputs, mode=PYTHON)
        return lambda x: evaluate(*density.expand(x))

    @cached_property
    def _steps(self) -> np.ndarray:
        return DIFFERENCE_STEP * estimate_parameter_scales(self._density.posterior, self._x)

    @cached_property
    def hessian(self) -> pd.DataFrame:
        """The second derivatives of the log density, in the sampler's coordinates."""
        _, matrix = _compute_jacobians(self._density.posterior, self._x, self._steps)
        labels = self._density.labels
        return pd.DataFrame((matrix + matrix.T) / 2, labels, labels)

    @cached_property
    def sd(self) -> Point:
        """Each variable's standard deviation, by the Laplace approximation and linearisation."""
        try:
            root = np.linalg.cholesky(-self.hessian.to_numpy())
        except np.linalg.LinAlgError:
            raise ValueError("The Hessian is not negative definite, so sd is undefined.") from None
        errors = {}
        derivatives = _compute_jacobians(self._evaluate_variables, self._x, self._steps)
        for name, derivative in zip(self._names, derivatives, strict=True):
            whitened = np.linalg.solve(root, derivative.reshape(len(derivative), -1))
            errors[name] = np.linalg.norm(whitened, axis=0).reshape(derivative.shape[1:])
        return errors

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)  # a model cannot be pickled


def get_continuous_model(model: pm.Model | None, caller_name: str) -> pm.Model:
    model = pm.modelcontext(model).root
    if discrete := [model.values_to_rvs[value].name for value in model.discrete_value_vars]:
        raise ValueError(
            f"{caller_name} cannot take the discrete variable {discrete[0]}: marginalise it."
        )
    if not model.free_RVs:
        raise ValueError(f"{caller_name} needs a model with a free variable.")
    return model


def optimize(
    model: pm.Model | None = None, *, initvals: dict[str, ArrayLike] | None = None
) -> Maximum:
    """Find the nearest local maximum of the posterior density.

    The density is the one that NUTS samples, including the Jacobians of the transforms, so a jitter
    does not converge to 0 as it may in `pm.find_MAP`. The model is compiled only if `sample` would
    compile it.

    Parameters
    ----------
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    initvals : dict, optional
        Initial values by variable name, as in `sample`.

    Returns
    -------
    Maximum
        A dict of every variable's value, which `predict`, the plots and ``initvals=`` accept. It
        also has `logp`, `converged`, `hessian`, and the standard deviations that follow from the
        Hessian, `sd`.

    Raises
    ------
    ValueError
        If the log density is not finite at the initial point, or if the model has a discrete
        variable or no free variable.

    Warns
    -----
    UserWarning
        If the optimiser does not converge.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    ...     y = pm.Normal("y", x, observed=1.0)
    >>> maximum = ps.optimize(model)
    >>> print(f"{maximum['x']:.2f} ± {maximum.sd['x']:.2f}")
    0.50 ± 0.71
    """
    model = get_continuous_model(model, "optimize")
    starts = resolve_initvals(model, initvals or {})
    density = get_density(model, starts, may_compile=True)
    result = maximize_logp(density.posterior, density.start)
    if not np.isfinite(result.logp):
        raise ValueError(diagnose_initialization_failure(model, starts))
    if not result.converged:
        emit_warning(
            Diagnostic(
                Code.OPTIMIZER_NOT_CONVERGED,
                "optimize did not reach a maximum. The density may have none, as in a hierarchy "
                "whose scale can shrink to 0, or it may be on the boundary of a prior.",
            ),
            category=ResultWarning,
            stacklevel=2,
        )
    return Maximum(density, result)

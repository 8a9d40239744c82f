"""`Covariance`, the implicit covariance matrix of a noise model at given times."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike

from pymc_spleaf._base.inputs import as_new_times, as_times, as_value, check_length
from pymc_spleaf._base.values import (
    TWO_PI,
    Tensor,
    Value,
    as_tensor,
    draw_standard_normal,
)
from pymc_spleaf.distributions.engine import Engine
from pymc_spleaf.distributions.prediction import Prediction, View, predict_calibration_offsets
from pymc_spleaf.terms import Term, evaluation


def _apply_batched(function: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    """Apply a function of one vector along the last axis of `vectors`."""
    if vectors.ndim == 1:
        return function(vectors)
    vector = pt.tensor(dtype="float64", shape=vectors.type.shape[-1:])
    return vectorize_graph(function(vector), {vector: vectors})


class Covariance:
    """The covariance matrix C of `noise` at times `t`.

    Every method returns PyTensor expressions, with observations in the caller's order, and all but
    `dense` take O(n). Where C is not positive definite to working precision, `logp` is -inf and the
    other results are NaN.

    Parameters
    ----------
    t : tensor_like, shape (n,)
        Observation times, in any order.
    noise : Term
        A term or a sum of terms from `pymc_spleaf.terms`.

    Raises
    ------
    TypeError
        If `noise` is not a term.
    ValueError
        If `t` is empty or not finite, or a per-observation parameter has a different length.

    Examples
    --------
    >>> noise = ps.terms.Jitter(1) + ps.terms.Calibration(2, ["a", "a", "b"])
    >>> covariance = ps.Covariance([0.0, 0.1, 1.0], noise)
    >>> covariance.dense().eval(mode="FAST_COMPILE")
    array([[5., 4., 0.],
           [4., 5., 0.],
           [0., 0., 5.]])
    """

    def __init__(self, t: TensorLike, noise: Term) -> None:
        if not isinstance(noise, Term):
            raise TypeError(
                "noise must be a term or a sum of terms, such as terms.Error(rv_err) + "
                f"terms.Jitter(1.0), not {type(noise).__name__}."
            )
        self._t = as_times(t)
        noise.check_row_count(self._t)
        self.parts = noise.get_parts()
        self.engine = Engine(self._t, self.parts)

    def _as_vectors(self, values: Any, label: str) -> Value:
        """Validate an array whose last axis has one entry per observation."""
        values = as_value(values, label)
        if not values.ndim:
            raise ValueError(f"{label} must have one value per row, but is a scalar.")
        check_length(values, label, self._t)
        return values

    def dense(self) -> Tensor:
        """Build C as a dense matrix, for plots and checks.

        Returns
        -------
        TensorVariable, shape (n, n)
            The covariance matrix.
        """
        return evaluation.build_dense_matrix(self.parts, as_tensor(self._t))

    def logp(self, r: TensorLike) -> Tensor:
        """Compute ln N(r | 0, C). Differentiable.

        Parameters
        ----------
        r : tensor_like, shape (..., n)
            Residuals.

        Returns
        -------
        TensorVariable, shape (...)
            The log density of each residual vector.
        """
        return _apply_batched(
            lambda vector: self.engine.compute_log_likelihood(vector)[0],
            as_tensor(self._as_vectors(r, "r")),
        )

    def logdet(self) -> Tensor:
        """Compute ln det C. Differentiable.

        Returns
        -------
        TensorVariable
            The scalar log determinant.
        """
        zeros = pt.zeros_like(as_tensor(self._t))
        logp = self.logp(zeros)
        return pt.switch(pt.isinf(logp), np.nan, -2 * logp - zeros.shape[0] * np.log(TWO_PI))

    def solve(self, y: TensorLike) -> Tensor:
        """Compute C⁻¹ y. Differentiable.

        Parameters
        ----------
        y : tensor_like, shape (n,) or (n, k)
            Right-hand side.

        Returns
        -------
        TensorVariable
            The solution, with the shape of `y`.
        """

        def solve_vector(vector: Tensor) -> Tensor:
            logp, gradient, *_ = self.engine.compute_log_likelihood(vector)
            return pt.switch(pt.isinf(logp), np.nan, -gradient)

        return _apply_batched(solve_vector, as_tensor(self._as_vectors(as_value(y, "y").T, "y"))).T

    def whiten(self, r: TensorLike) -> Tensor:
        """Compute the standardised innovations of the residuals.

        An innovation is a residual minus its prediction from the earlier observations. Under the
        correct model, the standardised innovations are independent standard normal variables.

        Parameters
        ----------
        r : tensor_like, shape (..., n)
            Residuals.

        Returns
        -------
        TensorVariable, shape (..., n)
            The innovations, in standard deviations.
        """
        return self.engine.whiten(self._as_residual(r, batched=True))

    def predict(
        self,
        r: TensorLike,
        t_new: TensorLike,
        term: str | None = None,
        *,
        alpha: TensorLike | None = None,
        beta: TensorLike | None = None,
        series: TensorLike | None = None,
        full_cov: bool = False,
        derivative: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Compute the conditional mean and variance of the kernels' process, in O(n + m).

        White, Calibration and Leaf terms weight the data but are not predicted. An `Averaged`
        kernel is predicted with zero exposure time.

        Parameters
        ----------
        r : tensor_like, shape (n,)
            Residuals to condition on.
        t_new : tensor_like, shape (m,) or scalar
            Prediction times.
        term : str, optional
            Name of the kernels to predict. By default, the sum of all kernels.
        alpha, beta : tensor_like, scalar or shape (m,), optional
            A `MultiSeries` is predicted as alpha G + beta G′, by default as G.
        series : tensor_like of int, scalar or shape (m,), optional
            Index of the series in which a `MultiFourier` or `Spots` is predicted, by default 0.
        full_cov : bool, default False
            Return the covariance matrix instead of the variance, at a cost of O((n + m) m²).
        derivative : bool, default False
            Predict the time derivative of the process.

        Returns
        -------
        mean : TensorVariable, shape (m,)
            Conditional mean.
        variance : TensorVariable, shape (m,) or (m, m)
            Conditional variance, or covariance if `full_cov` is true.

        Raises
        ------
        ValueError
            If `term` does not name only kernels, if `alpha`, `beta` or `series` applies to no
            predicted kernel, or if a required derivative does not exist.
        """
        prediction = self._make_prediction(t_new, term, View(alpha, beta, series, derivative))
        mean, variance = prediction.compute_moments(self._as_residual(r))
        return mean, as_tensor(prediction.compute_covariance()) if full_cov else variance

    def conditional_draw(
        self,
        r: TensorLike,
        t_new: TensorLike,
        term: str | None = None,
        *,
        alpha: TensorLike | None = None,
        beta: TensorLike | None = None,
        series: TensorLike | None = None,
        derivative: bool = False,
    ) -> Tensor:
        """Build the random curve whose mean and variance `predict` computes, in O(n + m).

        Parameters
        ----------
        r : tensor_like, shape (n,)
            Residuals to condition on.
        t_new : tensor_like, shape (m,) or scalar
            Prediction times.
        term : str, optional
            Name of the kernels to predict. By default, the sum of all kernels.
        alpha, beta : tensor_like, scalar or shape (m,), optional
            A `MultiSeries` is predicted as alpha G + beta G′, by default as G.
        series : tensor_like of int, scalar or shape (m,), optional
            Index of the series in which a `MultiFourier` or `Spots` is predicted, by default 0.
        derivative : bool, default False
            Predict the time derivative of the process.

        Returns
        -------
        TensorVariable, shape (m,)
            A random variable. Draw from it with ``pm.draw(curve, draws=..., random_seed=...)``.

        Raises
        ------
        ValueError
            If `term` does not name only kernels, if `alpha`, `beta` or `series` applies to no
            predicted kernel, or if a required derivative does not exist.
        """
        prediction = self._make_prediction(t_new, term, View(alpha, beta, series, derivative))
        rng = pytensor.shared(np.random.default_rng())
        return prediction.draw(
            self._as_residual(r), draw_standard_normal((prediction.rows,), rng)[1]
        )

    def calibration_offsets(self, r: TensorLike, term: str | None = None) -> tuple[Tensor, Tensor]:
        """Compute the conditional mean and variance of each observation's calibration offset.

        Observations of one night that share a sigma have the same result.

        Parameters
        ----------
        r : tensor_like, shape (n,)
            Residuals to condition on.
        term : str, optional
            Name of a Calibration term. By default, the sum of all Calibration terms.

        Returns
        -------
        mean, variance : TensorVariable, shape (n,)
            Conditional moments of the offsets.

        Raises
        ------
        ValueError
            If no Calibration term is selected.
        """
        mean, variance = predict_calibration_offsets(
            self._t, self.parts, self._as_residual(r), term
        )
        return mean, variance

    def _make_prediction(self, t_new: Any, term: str | None, view: View) -> Prediction:
        return Prediction(self._t, self.parts, as_new_times(t_new), term, view)

    def _as_residual(self, r: Any, batched: bool = False) -> Tensor:
        """Validate `r`. Its length is checked here, since C gives other lengths another meaning."""
        r = as_tensor(self._as_vectors(r, "r"))
        if r.ndim > 1 and not batched:
            raise ValueError(f"r must be one value per row, but has shape {r.type.shape}.")
        check_op = CheckAndRaise(
            ValueError, "Lengths differ: r needs one value for each time in t."
        )
        return check_op(r, pt.eq(r.shape[-1], self._t.shape[0]))

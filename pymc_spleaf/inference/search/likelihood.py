"""The noise model's likelihood as a function of plain vectors, built once for a search."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.link.vm import VMLinker
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_spleaf._base.caches import check_compile_directory
from pymc_spleaf._base.values import as_tensor
from pymc_spleaf.distributions.covariance import Covariance
from pymc_spleaf.model.build import make_empty_model
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.variables import Variables
from pymc_spleaf.observations.rv.noise import declare_noise
from pymc_spleaf.posterior.graph import evaluate_initial_point
from pymc_spleaf.terms import Term


def _compile_function(inputs: list, outputs: Any) -> Any:
    """Compile with the Python linker, which starts quickly. The C library does the work.

    Rewrites are off, since they create three-way products that PyTensor 2 evaluates elementwise.
    """
    check_compile_directory()
    linker = VMLinker(use_cloop=False, c_thunks=False)
    return pytensor.function(inputs, outputs, mode=Mode(linker, "merge"), on_unused_input="ignore")


class NoiseLikelihood:
    """ln L of residuals, with the noise model's free variables as one unbounded vector.

    Priors set only the initial point and the bounds. A positive variable is proportional to
    sinh|x|, which spans decades like a log transform but can reach a maximum at 0.
    """

    def __init__(self, spec: ModelSpec) -> None:
        data = spec.data
        with make_empty_model(data) as self.model:
            self._term = declare_noise(spec, Variables(spec))
        model, covariance = self.model, Covariance(data.t, self._term)
        if model.discrete_value_vars or model.observed_RVs or model.potentials:
            raise ValueError(
                "The noise function may declare only continuous priors and deterministics. Add "
                "anything else to the model that fit(..., sample=False) gives."
            )
        parameters: list = []
        self._term.map_parameters(parameters.append)
        residual, rows = pt.dvector("residual"), pt.dmatrix("rows")
        logp, whitened, *outputs = model.replace_rvs_by_values(
            [covariance.logp(residual), covariance.whiten(rows), *model.free_RVs]
            + [as_tensor(parameter) for parameter in parameters]
        )
        if any(v.owner and isinstance(v.owner.op, RNGConsumerOp) for v in ancestors([logp])):
            raise ValueError(
                "The noise model holds random variables from outside this analysis. Pass a "
                "function of the data that declares them and returns the term."
            )
        values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        gradients = pt.grad(logp, [residual, *values], disconnected_inputs="ignore")
        self._logp = _compile_function([residual, *values], [logp, *gradients])
        self._whiten = _compile_function([rows, *values], whitened)
        self._compute_outputs = _compile_function(values, outputs)

        starts = evaluate_initial_point(model, model.rvs_to_initial_values)
        self._shapes = [start.shape for start in starts]
        self._split_indices = np.cumsum([start.size for start in starts], dtype=int)
        transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        is_log = [isinstance(transform, LogTransform) for transform in transforms]
        self._positive = np.repeat(np.array(is_log, bool), [start.size for start in starts])
        self._origin = np.concatenate([[], *map(np.ravel, starts)]) - self._positive * np.log(10)
        self.start = self._positive * np.arcsinh(10)

    def _unpack_values(self, x: np.ndarray) -> list[np.ndarray]:
        flat = self._origin + np.where(self._positive, np.log(np.sinh(abs(x) + 1e-100)), x)
        pieces = np.split(flat, self._split_indices)[:-1]
        return [piece.reshape(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]

    def __call__(self, residual: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """ln L, and its gradients for the residual and for x."""
        logp, residual_bar, *bars = self._logp(residual, *self._unpack_values(x))
        jacobian = 1 / np.tanh(np.where(self._positive & (x != 0), x, np.inf))
        return float(logp), residual_bar, np.concatenate([[], *map(np.ravel, bars)]) * jacobian

    def whiten(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._whiten(rows, *self._unpack_values(x))

    def perturb_zero_amplitudes(self, x: np.ndarray) -> np.ndarray:
        """Return `x` with the amplitudes moved away from 0, where their gradient vanishes."""
        return np.where(self._positive, np.maximum(abs(x), 0.1), x)

    def get_variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        outputs = self._compute_outputs(*self._unpack_values(x))
        return {rv.name: value for rv, value in zip(self.model.free_RVs, outputs, strict=False)}

    def build_term(self, x: np.ndarray) -> Term:
        outputs = iter(self._compute_outputs(*self._unpack_values(x))[len(self._shapes) :])
        return self._term.map_parameters(lambda _: np.array(next(outputs))[()])

"""Evaluates expressions of a model at the draws of a trace."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors, toposort

from pymc_spleaf._base.values import Tensor, add_values

Index = tuple[int, int]  # (chain, draw)

# Python mode: Numba would take longer to compile than to evaluate all draws. The heavy Ops call
# the C library in any mode. PyTensor compiles inner graphs, so those that can be are inlined.
PYTHON = Mode("py", "merge").including("inline_ofg_expansion")


def build_logp(model: pm.Model) -> Tensor:
    """Return `model.logp()`, summed pairwise: in Python mode, a sum takes at most 31 terms."""
    return add_values(*(factor.sum() for factor in model.logp(sum=False)))


def evaluate_initial_point(model: pm.Model, strategies: dict[Tensor, Any]) -> list[np.ndarray]:
    """Return each free variable's unconstrained initial value, without PyMC's slow rewrites."""
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=strategies,
        return_transformed=True,
    )
    with np.errstate(all="ignore"):  # in the branches that a switch discards
        return pytensor.function([], starts, mode=PYTHON)()


def substitute_variables(
    outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]
) -> list[Tensor]:
    """Clone only the nodes that depend on `replacements`, without visiting their ancestors."""
    replaced = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        if any(variable in replaced for variable in node.inputs):
            copy = node.clone_with_new_inputs([replaced.get(x, x) for x in node.inputs])
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                replaced.setdefault(old, new)
    return [replaced.get(output, output) for output in outputs]


class Evaluator:
    """A model whose free variables take their values from a posterior."""

    def __init__(self, model: pm.Model, posterior: xr.Dataset) -> None:
        self.model, self.posterior = model, posterior
        self._inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        observed = substitute_variables(observed, self._inputs)
        self._values = self._inputs | dict(zip(model.observed_RVs, observed, strict=True))

    def list_indices(self) -> list[Index]:
        chains, draws = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        return [(chain, draw) for chain in range(chains) for draw in range(draws)]

    def get_probe_indices(self) -> list[Index]:
        """Return a few draws on which to check properties that should hold for all."""
        indices = self.list_indices()
        return sorted({indices[0], indices[len(indices) // 2], indices[-1]})

    def substitute_values(self, expressions: Sequence[Tensor]) -> list[Tensor]:
        """Return `expressions` with the model's random variables replaced by values."""
        return substitute_variables(expressions, self._values)

    def is_determined(self, expression: Tensor) -> bool:
        """Return whether `expression` is deterministic given a draw."""
        nodes = (variable.owner for variable in ancestors(self.substitute_values([expression])))
        return not any(node and isinstance(node.op, MeasurableOp) for node in nodes)

    def compile_expressions(self, expressions: Sequence[Tensor]) -> Callable[[Index], list[Any]]:
        outputs = self.substitute_values(expressions)
        needed = set(ancestors(outputs))
        inputs = [variable for variable in self._inputs.values() if variable in needed]
        columns = [np.asarray(self.posterior[x.name].values, x.dtype) for x in inputs]
        function = pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")
        function.trust_input = True

        def evaluate_draw(index: Index) -> list[Any]:
            with np.errstate(all="ignore"):  # in the branches that a switch discards
                values = function(*(np.asarray(column[index]) for column in columns))
            return [np.asarray(value)[()] for value in values]

        return evaluate_draw

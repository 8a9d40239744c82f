"""A spec's offsets, trend, regressors and planets, as variables of the current model."""

import numpy as np
import pymc as pm

from pymc_spleaf._base.values import Tensor
from pymc_spleaf.model.components import Offsets, Regressors, Trend
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.model.variables import Variables, add_dimension


def declare_linear(spec: ModelSpec, variables: Variables, companion_means: Tensor = None) -> Tensor:
    """The mean of each row without the planets.

    The data cannot tell the offsets from the constant part of a companion's curve. Its means over
    the instruments are then given, and the variable that is sampled is their sum with the offsets.
    """
    data = spec.data
    (offsets,) = spec.get_components(Offsets)
    dim = add_dimension("instrument", offsets.parameters)
    offset = variables.declare_vector(offsets.parameters[0].name, offsets.parameters, dims=dim)
    if companion_means is not None:
        offset = pm.Deterministic("offset", offset - companion_means, dims=dim)
    mean = offset[0] if len(data.instruments) == 1 else offset[data.instrument_index]
    for trend in spec.get_components(Trend):
        mean += (
            variables.declare_scaled(trend.parameters[0], trend.step)
            * trend.build_design_matrix(data)[0]
        )
    if regressors := spec.get_components(Regressors):
        parameters = [parameter for one in regressors for parameter in one.parameters]
        dim = add_dimension("regressor", parameters)
        coefficient = variables.declare_vector("coefficient", parameters, dims=dim)
        columns = np.vstack([one.build_design_matrix(data) for one in regressors])
        mean += (coefficient[:, None] * columns).sum(axis=0)
    return mean

"""`sample`: the sampler of `fit`, for a user-defined model."""

from typing import Any

import pymc as pm
import xarray as xr

from pymc_spleaf._base.diagnostic import (
    emit_result_warnings,
)
from pymc_spleaf.diagnostics.convergence import check_convergence, report_check_error
from pymc_spleaf.inference import nuts
from pymc_spleaf.inference import options as sampler_options


def sample(model: pm.Model | None = None, **options: Any) -> xr.DataTree:
    """Sample a model with NUTS, as `fit` does. With nutpie, most models start in 1-2 s.

    The C library evaluates the whole model, so nothing is compiled. A model with an operation that
    the library lacks, or another sampler, goes through `pm.sample`. The trace has the same format
    in both cases.

    Parameters
    ----------
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    **options
        Arguments of `pm.sample`. The default is 4 chains of 1000 draws after 1000 tuning steps,
        with ``target_accept=0.9`` and a metric that adapts to correlations. `initvals` may name a
        planet's elements, such as ``b_period``. Variables without an initial value start near their
        conditional maximum, with the others fixed at their initial values.

    Returns
    -------
    xarray.DataTree
        The trace.

    Raises
    ------
    TypeError
        If `model` is not a model, or an option is unknown.
    ValueError
        If an option is invalid, or the log density or its gradient is not finite at the initial
        point.
    KeyboardInterrupt
        On Ctrl-C. Its ``idata`` attribute holds the finished draws, if there are any.

    Warns
    -----
    UserWarning
        If the chains have not converged by the criteria of `fit`, or if the model must be compiled.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    ...     y = pm.Normal("y", x, observed=1.0)
    >>> idata = ps.sample(model, draws=500, random_seed=1, progressbar=False)
    >>> idata.posterior["x"].shape
    (4, 500)
    """
    if not isinstance(model, pm.Model | None):
        raise TypeError(
            f"The first argument of sample is the model, not {model!r}. Give the others by name, "
            "as in sample(draws=500)."
        )
    model = pm.modelcontext(model)
    options = sampler_options.resolve_options(options, model=model)
    idata = nuts.sample_posterior(model, {}, options, nuts.InitStrategy.OPTIMIZE_UNINITIALIZED)
    try:
        report = check_convergence(idata, options["draws"], options["chains"])
    except Exception as error:
        report = report_check_error(error)
    emit_result_warnings(report.diagnostics, stacklevel=2)
    return idata

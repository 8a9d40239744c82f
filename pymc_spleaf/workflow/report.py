"""`report`: the output directory of a custom model."""

from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_spleaf import terms
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.diagnostics.convergence import check_convergence
from pymc_spleaf.distributions.nights import nights
from pymc_spleaf.distributions.transforms import format_distribution
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.orbits.planet import COORDINATES, get_declared_planets
from pymc_spleaf.posterior.derived import as_date
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.physical import get_quantity_draws
from pymc_spleaf.posterior.statistics import StatisticsCache
from pymc_spleaf.posterior.summary_table import build_summary
from pymc_spleaf.reporting.context import (
    ConvergenceStatus,
    PosteriorView,
    ReportContext,
    attach_stellar_mass,
)
from pymc_spleaf.reporting.destination import check_destination
from pymc_spleaf.reporting.saving import write_fit_directory

DEFAULT_INSTRUMENT = "all"
RECORDED_ATTRIBUTES = ("inference_library", "inference_library_version", "tuning_steps")


def _get_rv_data(fitted: Fitted, data: RVData | None) -> RVData:
    """Return `data`, checked against the model, or the model's observations as one instrument."""
    draw = next(fitted.iterate_draws([fitted.rv]))
    (rv,) = draw.extras
    if data is not None:
        if not isinstance(data, RVData):
            raise TypeError(f"data must be an RVData from read_rv, not {type(data).__name__}.")
        if len(data) != len(rv) or not np.allclose([data.t, data.rv], [draw.t, rv], rtol=1e-12):
            raise ValueError(f"data does not hold the times and velocities of {fitted.name!r}.")
        return data
    assert draw.noise is not None
    errors = [
        x.parameter_values["sigma"] for x in draw.noise.get_summands() if type(x) is terms.Error
    ]
    if not errors:
        raise ValueError(f"The noise of {fitted.name!r} has no terms.Error: pass data= too.")
    return RVData(
        t=draw.t,
        rv=rv,
        rv_err=np.sqrt(sum(np.square(sigma) for sigma in errors) + np.zeros(len(rv))),
        instrument=np.full(len(rv), DEFAULT_INSTRUMENT),
        instruments=(DEFAULT_INSTRUMENT,),
        instrument_index=np.zeros(len(rv), int),
        night=nights(draw.t),
        cal_err=None,
        description=f"The rows are those of the model's variable {fitted.name}.",
        column_table=pd.DataFrame(index=range(len(rv))),
    )


def _describe_priors(model: pm.Model) -> dict[str, str]:
    descriptions: dict[str, str] = {}
    hidden: set[str] = set()
    for planet in get_declared_planets(model):
        descriptions |= planet.describe_priors()
        hidden |= {planet.prefix + name for name in COORDINATES}
    descriptions |= {
        rv.name: format_distribution(rv) for rv in model.free_RVs if rv.name not in hidden
    }
    return descriptions | {x.name: "a term added to the log density" for x in model.potentials}


def _build_context(
    idata: xr.DataTree, fitted: Fitted, data: RVData, title: str, options: dict[str, Any]
) -> ReportContext:
    posterior = get_group(idata, "posterior")
    cache = StatisticsCache()
    convergence = check_convergence(
        idata, posterior.sizes["draw"], posterior.sizes["chain"], cache=cache
    )
    settings = {"chains": posterior.sizes["chain"], "draws": posterior.sizes["draw"]}
    settings |= {
        name: posterior.attrs[name] for name in RECORDED_ATTRIBUTES if name in posterior.attrs
    }
    view = PosteriorView(
        idata=idata,
        model=fitted.model,
        var_name=fitted.name,
        convergence=ConvergenceStatus(convergence.converged, convergence.outcome.message),
        noise="author's own",
        priors=_describe_priors(fitted.model),
        notes=(f"The noise is {fitted.noise!r}.",),
        companions=(),
        trend_epoch=None,
        settings=settings,
        options=options,
        summarize=partial(build_summary, idata, cache, **options),
        format_text=lambda table: f"Posterior:\n{table.to_string()}\n{convergence.outcome.message}",
        member=fitted.members[0] or None,
        is_trusted=True,
    )
    context = ReportContext(title, data, convergence.diagnostics, fit=view)
    return attach_stellar_mass(context, options["stellar_mass"])


def report(
    idata: xr.DataTree,
    folder: str | PathLike,
    *,
    model: pm.Model | None = None,
    data: RVData | None = None,
    stellar_mass: ArrayLike | str | None = None,
    stellar_radius: ArrayLike | str | None = None,
    conjunctions_after: float | None = None,
    var_name: str | None = None,
    member: int | str | tuple[int | str, ...] | None = None,
    title: str | None = None,
    pdf: bool = False,
    overwrite: bool = False,
) -> None:
    """Write the output directory of `Fit.save` for a custom model.

    The model must contain a `SpleafMvNormal` of velocities in m/s, at times in days. The files are
    described in docs/report.md. There are no detection sections and no analysis.toml, and
    `load_fit` cannot open the directory.

    Parameters
    ----------
    idata : DataTree
        The trace of `model`.
    folder : str or path-like
        The output directory to create.
    model : pymc.Model, optional
        The sampled model. Defaults to the model in the current context.
    data : RVData, optional
        The observations from `read_rv`, which identify the instruments. By default all
        observations belong to one instrument, with the errors of the model's `terms.Error`.
    stellar_mass, stellar_radius : float, (float, float) or str, optional
        In solar units, as in `summary`: a value, a value and its error, or a variable's name.
    conjunctions_after : float, optional
        A time in days after which to predict conjunctions, as in `summary`.
    var_name : str, optional
        The name of the `SpleafMvNormal`, if the model has several.
    member : int, str or tuple, optional
        The index or coordinate label of the series, if the variable is a batch.
    title : str, optional
        The title of the report. Defaults to the name of `folder`.
    pdf : bool, default False
        Whether to also write each figure as a PDF file.
    overwrite : bool, default False
        Whether to replace `folder`. It must contain only files that this package wrote.

    Raises
    ------
    TypeError
        If `data` is not an `RVData`.
    ValueError
        If `data` differs from the model's times or velocities, if `data` is omitted and the noise
        has no `terms.Error`, or if a stellar parameter or `conjunctions_after` is invalid.
    FileExistsError
        If `folder` exists and may not be replaced.
    OSError
        If a file cannot be written. The message gives the path of the saved trace, if any.

    Examples
    --------
    >>> import os
    >>> t = np.linspace(0, 50, 30)
    >>> rv = np.random.default_rng(0).normal(0, 2, 30)
    >>> with pm.Model() as model:
    ...     noise = ps.terms.Error(1.0) + ps.terms.Jitter(pm.HalfNormal("jitter", 3))
    ...     _ = ps.SpleafMvNormal("rv", 0.0, t=t, noise=noise, observed=rv)
    ...     idata = ps.sample(draws=50, tune=50, chains=2, random_seed=1, progressbar=False)
    >>> ps.report(idata, "output", model=model)
    >>> {"report.html", "table.tex", "trace.nc"} <= set(os.listdir("output"))
    True
    """
    fitted = Fitted(idata, model, var_name, 1, member)
    rv_data = _get_rv_data(fitted, data)
    # Invalid arguments raise before anything is written.
    check_destination(Path(folder), overwrite)
    get_quantity_draws(stellar_mass, "stellar_mass", fitted.posterior)
    if conjunctions_after is not None:
        as_date(conjunctions_after, rv_data.t.mean())
    get_quantity_draws(stellar_radius, "stellar_radius", fitted.posterior)
    options: dict[str, Any] = {
        "stellar_mass": stellar_mass,
        "conjunctions_after": conjunctions_after,
        "stellar_radius": stellar_radius,
    }
    title = title or Path(folder).absolute().name
    build_context = partial(_build_context, idata, fitted, rv_data, title, options)
    write_fit_directory(idata, build_context, dict, Path(folder), overwrite, pdf=pdf, processes=1)

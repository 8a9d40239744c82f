"""`Fit`, the result of `fit` and `load_fit`."""

from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, cast

import cloudpickle
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_spleaf._base.diagnostic import (
    Diagnostic,
    emit_result_warnings,
    get_warning_messages,
)
from pymc_spleaf._base.runtime import as_count
from pymc_spleaf.inference.search.search import Search, run_search
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.build import build_model
from pymc_spleaf.model.config import AnalysisConfig
from pymc_spleaf.model.settings import Settings
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.reporting.fit_summary import format_fit, summarize_fit
from pymc_spleaf.storage.record import FitRecord
from pymc_spleaf.workflow.detection_result import Detection
from pymc_spleaf.workflow.sampling import SamplingInterrupt, sample_fit


class Fit:
    """The result of `fit` and `load_fit`. Print it for a report.

    Attributes
    ----------
    model : pymc.Model
        The model.
    planets : dict of str to Planet
        The planets, by name.
    data : RVData
        The modelled observations: nightly means for ``noise="bin"``.
    photometry : Photometry or None
        The light curves, on the time axis of the velocities.
    priors : dict of str to str
        A description of each parameter's prior.
    detection : Detection or None
        The result of `detect`, under the stellar model.
    search : Search or None
        The maximum-likelihood solution; for a stellar fit, under "leaf" at the same periods.
        None after `load_fit`.
    initvals : dict of str to ndarray
        Initial values for ``pm.sample(initvals=...)``. After `load_fit`, the trace's last draw.
    idata : xarray.DataTree or None
        The trace; None before sampling.
    diagnostics : tuple of Diagnostic
        The results of all checks.
    converged : bool
        Whether the chains have converged.
    warnings : tuple of str
        The messages of the diagnostics of severity WARNING.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.linspace(0, 60, 30) ** 1.1
    >>> rv = 10 * np.sin(2 * np.pi * t / 7) + np.random.default_rng(0).normal(size=30)
    >>> data = pd.DataFrame({"time": t, "rv": rv, "rv_err": np.ones(30)})
    >>> result = ps.fit(data, periods=[7], noise="diag", sample=False, progressbar=False)
    >>> result.idata is None, result.converged, result.priors["b_ecc"]
    (True, False, 'Beta(...)')
    """

    def __init__(
        self,
        spec: ModelSpec,
        config: AnalysisConfig,
        findings: tuple[Diagnostic, ...],
        origin: Search | Detection | None,
        sampler_options: dict[str, Any],
    ) -> None:
        """`origin` found the planets. `sampler_options` are the user's arguments to `fit`."""
        model, self.planets, self.initvals = build_model(spec)
        self.sampler_options = sampler_options
        self.record = FitRecord(spec, model, frozenset(model.named_vars), config, findings)
        if isinstance(origin, Search):
            self.record = replace(self.record, search=origin)
        else:
            self.record = replace(self.record, detection=origin)

    @property
    def model(self) -> pm.Model:
        return self.record.model

    @property
    def data(self) -> RVData:
        return self.record.spec.data

    @property
    def photometry(self) -> Photometry | None:
        return self.record.spec.photometry

    @property
    def detection(self) -> Detection | None:
        return cast(Detection | None, self.record.detection)

    @property
    def idata(self) -> xr.DataTree:
        return self.record.idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        self.record = replace(self.record, idata=idata, sampled_state=None)

    @cached_property
    def search(self) -> Search | None:
        """The maximum-likelihood solution, documented under the class's Attributes.

        :meta private:
        """
        if self.detection is None:
            return self.record.search
        # Under the stellar model it is only for comparison, and is run on first access.
        spec = self.record.spec
        settings = Settings(noise="leaf", trend=spec.trend_degree, max_planets=len(spec.planets))
        try:
            return run_search(self.data, settings, spec.planets, progressbar=False)
        except ValueError:  # too few observations for a maximum
            return None

    @property
    def priors(self) -> dict[str, str]:
        return self.record.prior_descriptions

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return self.record.diagnostics

    @property
    def converged(self) -> bool:
        return self.record.convergence.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        return get_warning_messages(self.diagnostics)

    def sample(self, **options: Any) -> xr.DataTree:
        """Sample `model`, including any variables that were added to it.

        Parameters
        ----------
        **options
            Passed to `pm.sample`. They override the options given to `fit`.

        Returns
        -------
        xarray.DataTree
            The trace, which is also stored as `idata`.

        Raises
        ------
        KeyboardInterrupt
            On Ctrl-C. Its attribute `fit` holds the finished draws, if there are any. An earlier
            trace is not replaced.
        """
        sample_in_place(self, options)
        emit_result_warnings(self.record.convergence.diagnostics, stacklevel=2)
        return self.idata

    def summary(self, **options: Any) -> pd.DataFrame:
        """Summarize the trace, as `pymc_spleaf.summary` does.

        Parameters
        ----------
        **options
            Passed to `pymc_spleaf.summary`. With `stellar_mass`, the known planets' inclinations
            and radii are used.

        Returns
        -------
        pandas.DataFrame
            One row per parameter.

        Raises
        ------
        ValueError
            If the fit has no trace.
        """
        return summarize_fit(self.record, **options)

    def save(
        self,
        folder: str | PathLike,
        *,
        overwrite: bool = False,
        stellar_mass: float | tuple[float, float] | None = None,
        stellar_radius: float | tuple[float, float] | None = None,
        conjunctions_after: float | None = None,
        pdf: bool = False,
        title: str | None = None,
        command: str | None = None,
        cores: int = 1,
    ) -> None:
        """Write the trace, report.html, tables and plots to a new directory: see docs/report.md.

        Parameters
        ----------
        folder : path-like
            The output directory.
        overwrite : bool, default False
            Whether to replace an existing directory that holds only such files.
        stellar_mass, stellar_radius : float or (float, float), optional
            As in `summary`.
        conjunctions_after : float, optional
            As in `summary`.
        pdf : bool, default False
            Whether to also write each figure as a PDF file.
        title : str, optional
            The report's title. By default the directory's name.
        command : str, optional
            The command that produced the fit, to show in the report.
        cores : int, default 1
            The number of processes that render the figures.

        Raises
        ------
        ValueError
            If the fit has no trace.
        OSError
            If `folder` exists and may not be replaced, or cannot be written.
        """
        from pymc_spleaf.reporting.saving import save_fit  # deferred: it imports matplotlib

        options = self.record.config.merge_report_options(
            stellar_mass=stellar_mass,
            stellar_radius=stellar_radius,
            conjunctions_after=conjunctions_after,
            pdf=pdf,
            title=title,
        )
        processes = as_count(cores, "cores", 1)
        save_fit(
            self.record, Path(folder), overwrite, command=command, processes=processes, **options
        )

    def __repr__(self) -> str:
        return format_fit(self.record, None if self.idata is None else self.summary())

    def __getstate__(self) -> bytes:
        # Process pools use pickle, which cannot store a PyMC model or a local noise function.
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


def sample_in_place(fit: Fit, options: dict[str, Any]) -> None:
    """Sample `fit`, without issuing warnings. On Ctrl-C, an earlier trace is kept."""

    def set_record(record: FitRecord) -> None:
        fit.record = record

    try:
        sample_fit(fit.record, fit.initvals, fit.sampler_options, options, set_record)
    except SamplingInterrupt as interrupt:
        interrupted_fit = fit
        if interrupt.partial_record is not None:
            if fit.idata is not None:  # a shallow copy takes the draws
                interrupted_fit = object.__new__(Fit)
                vars(interrupted_fit).update(vars(fit))
            interrupted_fit.record = interrupt.partial_record
        # Python exits with the status of SIGINT only for this exact class.
        error = KeyboardInterrupt("The finished draws are in this exception's .fit.")
        error.fit = interrupted_fit  # type: ignore[attr-defined]
        raise error from None

"""Sampling of a fit's model: run lengths, retries, interrupts and checks."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf._base.interrupts import defer_interrupts, propagate_interrupts
from pymc_spleaf.diagnostics.convergence import (
    check_convergence,
    get_retry_options,
    report_check_error,
)
from pymc_spleaf.diagnostics.posterior_checks import check_posterior
from pymc_spleaf.inference import nuts
from pymc_spleaf.inference import options as sampler_options
from pymc_spleaf.inference.density import get_model_state
from pymc_spleaf.model.build import SAMPLER_ONLY
from pymc_spleaf.model.components import Transits
from pymc_spleaf.storage.record import FitRecord
from pymc_spleaf.storage.trace import SerializedMetadata, compute_fingerprint

MAX_RETRIES = 2
# Some amplitudes of the stellar model mix slowly, and a retry costs more than these draws.
STELLAR_DRAWS = 2000
# With an adapted reparameterization these suffice for most stars, at under half the cost.
SHORT_RUN_OPTIONS = {"draws": 1200, "tune": 400, "target_accept": 0.8}
log = logging.getLogger("pymc_spleaf")


class SamplingInterrupt(KeyboardInterrupt):
    """Ctrl-C after some draws. `partial_record` holds them, unless the run had finished."""

    def __init__(self, partial_record: FitRecord | None) -> None:
        self.partial_record = partial_record


def check_trace(record: FitRecord, options: dict[str, Any]) -> FitRecord:
    """Return `record` with the convergence report on its trace, which `options` produced."""
    idata = record.idata
    try:
        report = check_convergence(
            idata, options["draws"], options["chains"], SAMPLER_ONLY, record.statistics
        )
        detection = record.detection if report.converged else None
        findings = check_posterior(idata, record.model, record.spec, detection)
        report = replace(report, findings=(*findings, *report.findings))
    except Exception as error:
        report = report_check_error(error)
    return replace(record, convergence=report)


def _log_retry(changes: dict[str, Any]) -> None:
    settings = ", ".join(f"{name} {value:g}" for name, value in changes.items())
    log.info("Not yet converged: sampling again with %s.", settings)


def sample_fit(
    record: FitRecord,
    initvals: dict[str, np.ndarray],
    fit_options: dict[str, Any],
    call_options: dict[str, Any],
    on_result: Callable[[FitRecord], None],
) -> None:
    """Sample the model, and pass the record of each finished run to `on_result`.

    `call_options` override `fit_options`. A stellar or joint fit that has not converged is retried,
    unless the user set `draws`, `tune` or `step`.
    """
    model = record.model
    lengths = [(fit_options | call_options).get(name) for name in ("draws", "tune", "step")]
    is_stellar = record.spec.noise == STELLAR
    has_transits = bool(record.spec.get_components(Transits))
    may_retry = (is_stellar or has_transits) and lengths == [None] * 3
    options = sampler_options.resolve_options(call_options, fit_options, model)
    user_options = sampler_options.select_user_options(call_options, fit_options, options)
    config = record.config.with_sampling(user_options)
    if record.added_names:
        config = config.add_missing("what was added to the model in Python")
    if may_retry and is_stellar:
        options["draws"] = STELLAR_DRAWS
    init_strategy: nuts.InitStrategy = (
        nuts.InitStrategy.SCALED_JITTER if is_stellar else nuts.InitStrategy.JITTER
    )
    if has_transits:  # their initial values are only approximate
        init_strategy = nuts.InitStrategy.OPTIMIZE_SCALED_JITTER
    log.info("Sampling with %s, seed %s.", options["nuts_sampler"], options["random_seed"])
    with propagate_interrupts():
        density = nuts.get_adapter_density(model, initvals, options, record.is_builtin_model)
        model_fingerprint = compute_fingerprint(model, density)

    def run_sampler(options: dict[str, Any], init_strategy: nuts.InitStrategy) -> dict[str, Any]:
        """Return the overrides for a retry: none if the run converged, or if none would help."""
        with propagate_interrupts():  # run the steps that can fail before sampling
            metadata = SerializedMetadata(
                replace(record, config=config), options, model_fingerprint
            )
            state = get_model_state(model)

        def make_record(idata: xr.DataTree) -> FitRecord:
            result = check_trace(replace(record, idata=idata, sampled_state=state), options)
            metadata.apply(idata, result.convergence, options["chains"] * options["draws"])
            return result

        idata = None
        try:
            idata = nuts.sample_posterior(model, initvals, options, init_strategy, density)
            with defer_interrupts():
                on_result(result := make_record(idata))
        except nuts.SamplingInterrupted as interrupt:
            with defer_interrupts():
                raise SamplingInterrupt(make_record(interrupt.idata)) from None
        except KeyboardInterrupt:
            if idata is None:
                raise
            raise SamplingInterrupt(None) from None
        return (
            {} if result.convergence.converged else get_retry_options(result.convergence, options)
        )

    if (
        may_retry
        and init_strategy is nuts.InitStrategy.SCALED_JITTER
        and nuts.can_reparameterize(density, options)
    ):
        if not run_sampler(
            options | SHORT_RUN_OPTIONS | user_options, nuts.InitStrategy.REPARAMETERIZE
        ):
            return
        _log_retry({name: options[name] for name in SHORT_RUN_OPTIONS if name not in user_options})
    overrides = run_sampler(options, init_strategy)
    for _ in range(MAX_RETRIES if may_retry else 0):
        if not overrides:
            break
        options = options | overrides
        _log_retry(overrides)
        overrides = run_sampler(options, init_strategy)

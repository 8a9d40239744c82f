"""Convergence checks of an MCMC trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    Severity,
)
from pymc_spleaf._base.formatting import format_near_limit
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.posterior.statistics import StatisticsCache
from pymc_spleaf.posterior.summary_table import build_summary, find_period_problems, iterate_scalars
from pymc_spleaf.posterior.trace import find_planet_names, get_posterior

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_FRACTION = 0.005  # of the draws
MAX_DRAW_FACTOR = 5  # the increase in `draws` from one attempt to the next
MAX_DRAWS = 12_000


@dataclass(frozen=True)
class ConvergenceReport:
    """The convergence verdict on a trace, and the warnings that accompany it."""

    outcome: Diagnostic  # of severity INFO if the chains have converged, and otherwise ERROR
    findings: tuple[Diagnostic, ...] = ()
    required_draw_factor: float = 0  # roughly; 0 if the check did not run
    divergent_fraction: float = 0

    @property
    def converged(self) -> bool:
        return self.outcome.code == Code.CONVERGED

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return (*self.findings, self.outcome)


def make_unknown_report(message: str) -> ConvergenceReport:
    """Return the report on a trace that is absent or could not be checked."""
    return ConvergenceReport(Diagnostic(Code.CONVERGENCE_UNKNOWN, message, severity=Severity.ERROR))


def report_check_error(error: Exception) -> ConvergenceReport:
    """Report an exception in the checks, which must not cause the loss of the trace."""
    return make_unknown_report(
        f"The chains have NOT been shown to converge: the check failed ({error})."
    )


def get_retry_options(report: ConvergenceReport, options: dict[str, Any]) -> dict[str, Any]:
    """Return the overrides of `draws`, `tune` and `target_accept` for the next run.

    The result is empty if `options["chains"] < 2`, or if the convergence check itself failed.
    """
    if not report.required_draw_factor or options["chains"] < 2:
        return {}
    draw_factor = int(np.clip(np.ceil(2 * report.required_draw_factor), 2, MAX_DRAW_FACTOR))
    overrides = {
        "draws": min(draw_factor * options["draws"], MAX_DRAWS),
        "tune": 2 * options["tune"],
    }
    if report.divergent_fraction > MAX_DIVERGENT_FRACTION / 4:
        overrides["target_accept"] = round(1 - (1 - options["target_accept"]) / 4, 6)
    return overrides


def _list_mixing_failures(r_hat: pd.Series, ess: pd.Series, chains: int) -> list[str]:
    failures = []
    if chains < 2:
        failures.append("one chain cannot show convergence")
    elif r_hat.isna().any() or ess.isna().any():
        failures.append(f"R-hat or ESS is undefined for {(r_hat + ess).isna().idxmax()}")
    if r_hat.max() > MAX_R_HAT:
        value = format_near_limit(r_hat.max(), MAX_R_HAT, 3)
        failures.append(f"R-hat is {value} for {r_hat.idxmax()} (limit {MAX_R_HAT})")
    if ess.min() < MIN_ESS:
        value = format_near_limit(ess.min(), MIN_ESS, 0)
        failures.append(f"ESS is {value} for {ess.idxmin()} (at least {MIN_ESS} needed)")
    return failures


def _summarize_sampled_variables(
    idata: xr.DataTree, hidden: Sequence[str], cache: StatisticsCache
) -> pd.DataFrame:
    """Return the summary rows that the convergence check uses."""
    rows = build_summary(idata, cache, digits=None)
    # Exclude derived quantities, such as the periastron time of a nearly circular orbit.
    labels = {label for x in get_posterior(idata).values() for label, _ in iterate_scalars(x)}
    rows = rows.loc[rows.index.isin(labels - set(hidden))]
    # Exclude constants, unless every variable is constant, which means that the chains are stuck.
    if (rows["sd"] != 0).any():
        rows = rows[rows["sd"] != 0]
    return rows


def check_convergence(
    idata: xr.DataTree,
    draws: int,
    chains: int,
    hidden: Sequence[str] = (),
    cache: StatisticsCache | None = None,
) -> ConvergenceReport:
    """Check R-hat, ESS and divergences, skipping the variables in `hidden`.

    `draws` and `chains` are the requested counts, for detecting an early stop.
    """
    rows = _summarize_sampled_variables(idata, hidden, cache or StatisticsCache())
    findings = find_period_problems(idata)
    sizes = get_posterior(idata).sizes
    if (sizes["chain"], sizes["draw"]) != (chains, draws):
        findings.append(
            Diagnostic(
                Code.STOPPED_EARLY,
                f"Sampling stopped early, with {sizes['chain']} chains of {sizes['draw']} draws.",
                {"chains": sizes["chain"], "draws": sizes["draw"]},
            )
        )
    r_hat = rows["r_hat"]
    ess = rows[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    failures = _list_mixing_failures(r_hat, ess, sizes["chain"])

    statistics = get_group(idata, "sample_stats")
    total = sizes["chain"] * sizes["draw"]
    divergent = int(np.sum(statistics["diverging"].values)) if "diverging" in statistics else 0
    count = f"{divergent} of {total} draws diverged"
    if divergent > MAX_DIVERGENT_FRACTION * total:
        failures.append(count)
    elif divergent:
        findings.append(
            Diagnostic(
                Code.DIVERGENCES,
                f"{count}; a higher target_accept may remove them.",
                {"count": divergent, "draw_count": total},
            )
        )

    if failures:
        hint = "more draws or a higher target_accept"
        if find_planet_names(map(str, get_posterior(idata).data_vars)):
            hint = "more draws, a higher target_accept or fewer planets"
        text = (
            f"The chains have NOT converged: {'; '.join(failures)}. Do not use these numbers. Try "
            f"{hint}."
        )
    else:
        text = (
            f"The chains have converged: R-hat at most {r_hat.max():.3f}, ESS at least "
            f"{ess.min():.0f}, {count}."
        )
    required_draw_factor = np.nanmax(
        [MIN_ESS / ess.min(), (r_hat.max() - 1) / (MAX_R_HAT - 1), 0.5]
    )
    values = {"max_r_hat": r_hat.max(), "min_ess": ess.min(), "divergences": divergent}
    status = (Code.NOT_CONVERGED, Severity.ERROR) if failures else (Code.CONVERGED, Severity.INFO)
    outcome = Diagnostic(status[0], text, values, status[1])
    return ConvergenceReport(outcome, tuple(findings), required_draw_factor, divergent / total)

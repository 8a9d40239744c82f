"""The summary table and the printed form of a fit."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_spleaf._base.diagnostic import get_warning_messages
from pymc_spleaf.model.build import SAMPLER_ONLY
from pymc_spleaf.model.components import Transits
from pymc_spleaf.model.planets import SIZE_ELEMENTS
from pymc_spleaf.posterior.summary_table import build_summary
from pymc_spleaf.posterior.trace import find_planet_names
from pymc_spleaf.storage.record import FitRecord


def complete_summary_options(record: FitRecord, options: dict[str, Any]) -> dict[str, Any]:
    """Add the known planets' inclinations and radii to the options of `summary`."""
    # A stellar mass or radius is no error in a fit that turned out to have no planet or transit.
    if not find_planet_names(map(str, record.idata.posterior.data_vars)):
        return options | dict.fromkeys(("stellar_mass", "stellar_radius", "conjunctions_after"))
    if not record.spec.get_components(Transits):
        options = options | {"stellar_radius": None}
    if options.get("stellar_mass") is None:
        return options
    for size in SIZE_ELEMENTS:
        known = {
            planet.name: planet.priors[size].get_loc_and_scale()
            for planet in record.spec.planets
            if size in planet.priors
        }
        if isinstance(user_values := options.get(size) or {}, Mapping):
            options = options | {size: known | dict(user_values)}
    return options


def summarize_fit(record: FitRecord, **options: Any) -> pd.DataFrame:
    """Return `summary` of the trace, without the sampler's internal coordinates."""
    record.require_trace()
    options = complete_summary_options(record, options)
    table = build_summary(record.idata, record.statistics, **options)
    return table.drop(index=list(SAMPLER_ONLY), errors="ignore")


def format_posterior(record: FitRecord, summary: pd.DataFrame | None) -> str:
    """Format `summary`, or the priors if it is None, with the notes and the warnings."""
    if summary is None:
        priors = record.prior_descriptions
        lines = ["Priors:", *(f"  {name} ~ {prior}" for name, prior in priors.items())]
    else:
        table = summary.drop(columns=["mcse_mean", "mcse_sd"])
        lines = ["Posterior (days, m/s, radians):", table.to_string()]
    lines += record.spec.notes
    lines += [f"Warning: {message}" for message in get_warning_messages(record.diagnostics)]
    return "\n".join(lines)


def format_fit(record: FitRecord, summary: pd.DataFrame | None) -> str:
    """Return `format_posterior`, followed by the convergence verdict."""
    return f"{format_posterior(record, summary)}\n{record.convergence.outcome}"

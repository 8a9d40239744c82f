"""`FitRecord`, the immutable state of a fit: the only input of storage and reporting."""

from dataclasses import dataclass, field
from typing import Any

import pymc as pm
import xarray as xr

from pymc_spleaf._base.diagnostic import Diagnostic
from pymc_spleaf.diagnostics.convergence import ConvergenceReport, make_unknown_report
from pymc_spleaf.distributions.transforms import PAIRED_NOISE_NAME, PART_PREFIX, format_distribution
from pymc_spleaf.inference.density import get_model_state
from pymc_spleaf.inference.rjmcmc.record import DetectionRecord
from pymc_spleaf.inference.search.search import Search
from pymc_spleaf.model.build import SAMPLER_ONLY
from pymc_spleaf.model.components import CustomNoise
from pymc_spleaf.model.config import AnalysisConfig
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.posterior.statistics import StatisticsCache

NOT_SAMPLED = make_unknown_report("The model has not been sampled.")


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A model, how it was chosen and, once it is sampled, its trace and convergence report."""

    spec: ModelSpec
    model: pm.Model
    declared_names: frozenset[str]  # the variables that were built from `spec`
    config: AnalysisConfig
    findings: tuple[Diagnostic, ...]  # from the choice of the model
    detection: DetectionRecord | None = None
    search: Search | None = None
    idata: xr.DataTree = None
    convergence: ConvergenceReport = NOT_SAMPLED
    sampled_state: list[Any] | None = None  # of the model, when this process sampled `idata`
    stored_priors: dict[str, str] = field(default_factory=dict)  # of a loaded fit
    statistics: StatisticsCache = field(default_factory=StatisticsCache)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return (*self.findings, *self.convergence.diagnostics)

    @property
    def prior_descriptions(self) -> dict[str, str]:
        descriptions = {label: prior.description for label, prior in self.spec.priors.items()}
        builtin = {parameter.name for parameter in self.spec.parameters} | {
            *SAMPLER_ONLY,
            PAIRED_NOISE_NAME,
        }
        prefixes = (PART_PREFIX, *(f"{planet.name}_" for planet in self.spec.planets))
        for rv in self.model.free_RVs:
            if rv.name not in builtin and not rv.name.startswith(prefixes):  # the user declared it
                descriptions[rv.name] = format_distribution(rv)
        # A loaded fit keeps the descriptions of the version that sampled it.
        return {label: self.stored_priors.get(label, text) for label, text in descriptions.items()}

    @property
    def added_names(self) -> list[str]:
        """The variables that the user has added to the model."""
        return sorted(self.model.named_vars.keys() - self.declared_names)

    @property
    def is_builtin_model(self) -> bool:
        """Whether the model has no variable, prior or noise term of the user's."""
        return not (
            self.added_names or self.spec.user_priors or self.spec.get_components(CustomNoise)
        )

    @property
    def is_as_sampled(self) -> bool:
        """Whether this model produced the trace, and has not changed since."""
        return self.sampled_state == get_model_state(self.model)

    def require_trace(self) -> None:
        if self.idata is None:
            raise ValueError("There is no trace yet: call sample() first.")

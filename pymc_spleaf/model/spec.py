"""The one description of a model, which `search`, `detect` and `fit` all read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.components import Component, Parameter, Trend
from pymc_spleaf.model.observations import Observations
from pymc_spleaf.model.planets import PlanetSpec, UnknownPlanets
from pymc_spleaf.model.priors import Prior

Kind = TypeVar("Kind", bound=Component)
CUSTOM_NOISE = "custom"


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """The data, and all that is fitted to them. `with_priors` and `replace` make variants."""

    observations: tuple[Observations, ...]  # the velocities first
    noise: str  # the preset's name, or OWN_NOISE
    components: tuple[Component, ...]
    planets: tuple[PlanetSpec, ...] = ()
    unknown_planets: UnknownPlanets | None = None  # only `detect` can sample these
    start: dict[str, float] = field(default_factory=dict)  # initial values for NUTS, by label
    # The user's priors by label, including those of planets that are not yet detected.
    user_priors: dict[str, Prior] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # descriptions of the automatic modelling choices

    @property
    def data(self) -> RVData:
        """The radial velocities."""
        return self.observations[0].data

    @property
    def photometry(self) -> Photometry | None:
        """The light curves, on the velocities' time axis."""
        return next((x.data for x in self.observations if isinstance(x.data, Photometry)), None)

    def with_observations(self, *observations: Observations) -> ModelSpec:
        """Add `observations`. Each replaces the one of its kind, if there is one."""
        by_kind = {item.kind: item for item in (*self.observations, *observations)}
        return replace(self, observations=tuple(by_kind.values()))

    def get_components(self, kind: type[Kind]) -> list[Kind]:
        return [component for component in self.components if isinstance(component, kind)]

    @property
    def parameters(self) -> list[Parameter]:
        """The components' parameters, which exclude the planets' elements."""
        return [parameter for item in self.components for parameter in item.parameters]

    @property
    def priors(self) -> dict[str, Prior]:
        """Every prior, by its label in the summary."""
        priors = {
            planet.get_label(element): prior
            for planet in self.planets
            for element, prior in planet.all_priors.items()
        }
        return priors | {parameter.label: parameter.prior for parameter in self.parameters}

    @property
    def timed_known_names(self) -> list[str]:
        """The known planets that have a time of conjunction."""
        return [x.name for x in self.planets if x.origin == "known" and x.is_timed]

    @property
    def trend_degree(self) -> int:
        return max((trend.power for trend in self.get_components(Trend)), default=0)

    def with_priors(self, priors: Mapping[str, Prior]) -> ModelSpec:
        """The same model, with other priors for the parameters that have these labels."""
        if unknown := sorted(priors.keys() - self.priors.keys()):
            raise ValueError(f"The model has no parameter {unknown[0]!r}.")

        def apply_priors(component: Component) -> Component:
            parameters = [
                replace(parameter, prior=priors.get(parameter.label, parameter.prior))
                for parameter in component.parameters
            ]
            return replace(component, parameters=tuple(parameters))

        return replace(
            self,
            components=tuple(map(apply_priors, self.components)),
            planets=tuple(planet.with_priors(priors) for planet in self.planets),
        )

    def drop_components(self, *kinds: type[Component]) -> ModelSpec:
        components = [
            component for component in self.components if not isinstance(component, kinds)
        ]
        return replace(self, components=tuple(components))

    def replace_component(self, old: Component, new: Component) -> ModelSpec:
        components = [new if component is old else component for component in self.components]
        return replace(self, components=tuple(components))

"""`Observations`, the interface between a model and one kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from pymc_spleaf._base.diagnostic import Diagnostic
from pymc_spleaf.model.components import Period
from pymc_spleaf.model.priors import Prior

if TYPE_CHECKING:  # `detect` imports this module, and must not import PyMC or xarray
    import xarray as xr

    from pymc_spleaf.model.build import LikelihoodContext
    from pymc_spleaf.model.spec import ModelSpec


class ComponentOptions(NamedTuple):
    """The inputs of `Observations.add_default_components`."""

    priors: Mapping[str, Prior]  # the user's, for the labels that `select_priors` selected
    allows_outliers: bool
    measure_flux_rotation: Callable[..., Period | None]  # given a light curve and the planets


@dataclass(frozen=True, eq=False)
class Observations(ABC):
    """One kind of data: how to read it, model it and store it. CONTRIBUTING.md has a recipe."""

    data: Any

    kind: ClassVar[str]  # the keyword argument of `fit`
    group: ClassVar[str]  # in a saved trace
    label: ClassVar[str]  # a plural noun, for messages

    @classmethod
    @abstractmethod
    def read(cls, source: Any) -> Self:
        """Read the argument that the user passed to `fit`."""

    def select_priors(self, priors: Mapping[str, Prior]) -> dict[str, Prior]:
        """Return those of the user's priors that belong to this kind's parameters."""
        return {label: x for label, x in priors.items() if label.startswith(f"{self.kind}_")}

    def add_default_components(
        self, spec: ModelSpec, options: ComponentOptions
    ) -> tuple[ModelSpec, list[Diagnostic]]:
        """Add this kind's parameters to `spec`, whose planets are already chosen."""
        return spec, []

    @abstractmethod
    def build_likelihood(self, context: LikelihoodContext) -> None:
        """Declare the observed variables in the current PyMC model."""

    @abstractmethod
    def to_dataset(self) -> xr.Dataset:
        """Return the stored form of `data`."""

    @classmethod
    @abstractmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Invert `to_dataset`."""

"""Light curves as `Observations`. PyMC and xarray are imported late, for `detect`'s sake."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from pymc_spleaf._base.diagnostic import Diagnostic
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.model.components import Transits
from pymc_spleaf.model.observations import ComponentOptions, Observations
from pymc_spleaf.model.priors import Prior
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.observations.photometry.components import split_priors
from pymc_spleaf.observations.photometry.reader import read_photometry

if TYPE_CHECKING:
    import xarray as xr

    from pymc_spleaf.model.build import LikelihoodContext


class PhotometryObservations(Observations):
    """Light curves. They enter the likelihood only if a transit is fitted."""

    data: Photometry
    kind = "photometry"
    group = "photometry"
    label = "light curves"

    @classmethod
    def read(cls, source: Any) -> Self:
        return cls(source if isinstance(source, Photometry) else read_photometry(source))

    def select_priors(self, priors: Mapping[str, Prior]) -> dict[str, Prior]:
        return split_priors(priors)[1]

    def add_default_components(
        self, spec: ModelSpec, options: ComponentOptions
    ) -> tuple[ModelSpec, list[Diagnostic]]:
        from pymc_spleaf.observations.photometry.transits.prepare import add_transits

        rotation = options.measure_flux_rotation(self.data, spec.planets)
        spec, diagnostics = add_transits(spec, options.priors, rotation, options.allows_outliers)
        return spec, [*diagnostics, *self.data.diagnostics]

    def build_likelihood(self, context: LikelihoodContext) -> None:
        from pymc_spleaf.observations.photometry.likelihood import declare_light_curves

        if context.spec.get_components(Transits):
            declare_light_curves(context.spec, context.planets, context.variables)

    def to_dataset(self) -> xr.Dataset:
        from pymc_spleaf.observations.photometry import storage

        return storage.to_dataset(self.data)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        from pymc_spleaf.observations.photometry import storage

        return cls(storage.from_dataset(dataset))

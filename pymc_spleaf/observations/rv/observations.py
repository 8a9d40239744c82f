"""Radial velocities as `Observations`. PyMC and xarray are imported late, for `detect`'s sake."""

from typing import TYPE_CHECKING, Any, Self

from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.observations import Observations
from pymc_spleaf.observations.rv.statistics import as_data

if TYPE_CHECKING:
    import xarray as xr

    from pymc_spleaf.model.build import LikelihoodContext


class RVObservations(Observations):
    """Every model has these. The noise presets choose their components, before the planets."""

    data: RVData
    kind = "data"
    group = "rv_data"
    label = "radial velocities"

    @classmethod
    def read(cls, source: Any) -> Self:
        return cls(as_data(source))

    def build_likelihood(self, context: LikelihoodContext) -> None:
        from pymc_spleaf.distributions.mv_normal import SpleafMvNormal
        from pymc_spleaf.observations.rv.mean import declare_linear
        from pymc_spleaf.observations.rv.noise import declare_noise

        mu = declare_linear(context.spec, context.variables, context.companion_means)
        for planet in context.planets.values():
            mu += planet.rv(self.data.t)
        noise = declare_noise(context.spec, context.variables)
        SpleafMvNormal("rv", mu=mu, t=self.data.t, noise=noise, observed=self.data.rv)

    def to_dataset(self) -> xr.Dataset:
        from pymc_spleaf.observations.rv import storage

        return storage.to_dataset(self.data)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        from pymc_spleaf.observations.rv import storage

        return cls(storage.from_dataset(dataset))

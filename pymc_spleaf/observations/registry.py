"""The kinds of observations that `fit` takes and saves. The velocities come first."""

from pymc_spleaf.model.observations import Observations
from pymc_spleaf.observations.photometry.observations import PhotometryObservations
from pymc_spleaf.observations.rv.observations import RVObservations

OBSERVATION_TYPES: list[type[Observations]] = [RVObservations, PhotometryObservations]

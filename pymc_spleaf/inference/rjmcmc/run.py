"""A completed sampler run and its inputs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_spleaf.inference.rjmcmc.activity import (
    IndicatorSeries,
    estimate_rotation_period,
    get_user_rotation_period,
)
from pymc_spleaf.inference.rjmcmc.layout import Layout
from pymc_spleaf.inference.rjmcmc.sampler import Draws
from pymc_spleaf.model.components import Period, Rotation
from pymc_spleaf.model.spec import ModelSpec


class ChangePoint(NamedTuple):
    """An inferred change in an instrument's zero point, between the times `start` and `end`."""

    instrument: str
    start: float
    end: float
    probability: float

    @property
    def date(self) -> float:
        return (self.start + self.end) / 2

    @property
    def name(self) -> str:
        return f"{self.instrument} from {self.date:.1f}"


@dataclass(frozen=True, eq=False)
class Run:
    spec: ModelSpec
    layout: Layout
    indicators: list[IndicatorSeries]
    draws: Draws
    seed: int
    change_points: tuple[ChangePoint, ...] = ()  # detected, and included in `spec`

    @property
    def indicated_period(self) -> Period | None:
        """The rotation period from the indicators, or None."""
        tables = [rotation.table for rotation in self.spec.get_components(Rotation)]
        return estimate_rotation_period(tables[0]) if tables and tables[0] is not None else None

    @property
    def is_rotation_confirmed(self) -> bool:
        """Whether an indicator or the user's prior rules out half and double the period."""
        return bool(self.indicated_period or get_user_rotation_period(self.spec.user_priors))

    def compute_noise_level(self, records: np.ndarray) -> float:
        """Return the median noise of one observation over `records`, in m/s."""
        data = self.spec.data
        variance = np.median(data.rv_err) ** 2
        for name in ("rotation_sigma", "fast_sigma"):
            variance = variance + self.layout.get_values(records, name) ** 2
        for name, labels in (("jitter", data.jitter_group), ("calibration", data.instrument)):
            sigmas = [
                self.layout.get_values(records, f"{name}[{label}]") for label in np.unique(labels)
            ]
            variance = variance + np.mean(np.square(sigmas), axis=0)
        return float(np.sqrt(np.median(variance)))

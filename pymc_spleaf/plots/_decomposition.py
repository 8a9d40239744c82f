"""Splits the data into planets, the rest of the mean, and noise."""

from collections.abc import Sequence

import numpy as np

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf.posterior.fitted import Draw, Fitted
from pymc_spleaf.posterior.leave_out import solve_covariance
from pymc_spleaf.posterior.orbits import Keplerian, find_keplerians
from pymc_spleaf.posterior.rows import compute_product_and_diagonal


def find_additive_planets(fitted: Fitted, rows: np.ndarray) -> list[Keplerian]:
    """Return the planets added unscaled to all `rows`. Others count as the rest of the mean."""
    keplerians = [planet for planet in find_keplerians(fitted) if not planet.absent[rows].all()]
    for planet in keplerians:
        added, absent = planet.added[rows], planet.absent[rows]
        if not (added | absent).all():
            emit_warning(
                Diagnostic(
                    Code.OMITTED_COMPONENT,
                    f"{planet.name!r} is subtracted from the data and not drawn: the mean of "
                    f"{fitted.name!r} scales it, or takes it at other times than the noise.",
                    {"planet": planet.name},
                ),
                stacklevel=3,
            )
        elif not added.all():
            raise ValueError(
                f"Planet {planet.name!r} is in only {added.sum()} of the {len(rows)} rows. Choose "
                "one series with rows=."
            )
    return [planet for planet in keplerians if planet.added[rows].all()]


def estimate_noise_component(draw: Draw, kinds: Sequence[type]) -> tuple[np.ndarray, np.ndarray]:
    """Return the conditional mean and the prior variance of the noise parts of types `kinds`."""
    return compute_product_and_diagonal(
        [part for part in draw.parts if isinstance(part, tuple(kinds))], solve_covariance(draw)
    )

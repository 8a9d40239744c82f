"""`OrbitalElements`, the numeric form of one orbit."""

from typing import NamedTuple


class OrbitalElements(NamedTuple):
    """A Keplerian orbit, circular by default. Orbits sort by period."""

    period: float  # days
    K: float  # m/s
    ecc: float = 0
    omega: float = 0  # radians
    longitude: float = 0  # mean anomaly + omega, at the mean time of the data

"""The data of a detection. Imports that need PyMC are deferred, to shorten start-up."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    get_warning_messages,
)
from pymc_spleaf._base.formatting import format_near_limit
from pymc_spleaf._base.inputs import Range, as_number
from pymc_spleaf.inference.rjmcmc.companion import Companion
from pymc_spleaf.inference.rjmcmc.limits import build_limits_table
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.table import format_list
from pymc_spleaf.model.config import UNRECORDED_CONFIG, AnalysisConfig
from pymc_spleaf.model.names import assign_names
from pymc_spleaf.model.spec import ModelSpec

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type AxesLike = Axes | Sequence[Axes] | np.ndarray

CONFIDENCE = Range("between 0.5 and 1", lambda p: (p >= 0.5) & (p < 1))
COLUMNS = {
    **dict.fromkeys(["period", "K", "ecc", "probability"], float),
    **dict.fromkeys(["flags", "aliases"], object),
    **dict.fromkeys(["period_probability", "period_sd", "K_sd", "K_upper"], float),
    "known": object,
    "planet": bool,
    "name": object,
}


def name_planets(
    rows: list[dict[str, Any]], requested_names: dict[str, float] | None = None
) -> list[dict[str, Any]]:
    """Add "name" to each row. Known planets keep theirs; others get letters in period order."""
    named = [row | {"name": row["known"]} for row in rows]
    detected = [row for row in named if row["planet"] and not row["known"]]
    detected.sort(key=lambda row: row["period"])
    letters = assign_names(
        [row["period"] for row in detected], (x["known"] for x in rows), requested_names
    )
    for row, letter in zip(detected, letters, strict=True):
        row["name"] = letter
    return named


def get_flagged_signals(diagnostics: Iterable[Diagnostic], code: Code) -> list[int]:
    """Return the indices, in the table `signals`, of those with the vetting flag `code`."""
    return [x.values["signal"] for x in diagnostics if x.code == code and "signal" in x.values]


def build_signals_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    rows = [row | {"aliases": tuple(map(tuple, row["aliases"]))} for row in rows]
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


@dataclass(frozen=True, eq=False, repr=False)
class DetectionRecord:
    """The data of a `Detection`, as storage and reporting read them."""

    data: RVData
    signals: pd.DataFrame
    companion: Companion | None
    rotation: float | None
    rotation_sd: float | None
    indicators: tuple[str, ...]
    findings: tuple[Diagnostic, ...]  # the warnings, then the vetting flags
    threshold: float
    random_seed: int
    noise: str  # the name of the noise model
    is_rotation_indicated: bool  # by an indicator, and not by the velocities alone
    convergence: Diagnostic
    notes: tuple[str, ...]
    count_probabilities: np.ndarray
    outlier_probabilities: np.ndarray  # by observation
    peaks: np.ndarray  # a row of period and probability for each peak
    activity: np.ndarray  # in units of each indicator's scatter; NaN where it is masked
    # These two are expensive, so they are evaluated lazily.
    compute_bounds: Callable[[], np.ndarray]
    build_spec: Callable[[int], ModelSpec]  # given the number of threads
    config: AnalysisConfig = UNRECORDED_CONFIG
    photometry: Photometry | None = None

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Every warning, vetting flag and convergence verdict."""
        return (*self.findings, self.convergence)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the diagnostics of severity WARNING."""
        return get_warning_messages(self.findings)

    @property
    def converged(self) -> bool:
        """Whether the independent runs agree."""
        return self.convergence.code == Code.RUNS_AGREE

    @property
    def planets(self) -> pd.DataFrame:
        return self.signals[self.signals["planet"]]

    @property
    def count(self) -> pd.Series:
        return pd.Series(self.count_probabilities, name="probability", copy=True).rename_axis(
            "planets"
        )

    @property
    def outliers(self) -> pd.DataFrame:
        data = self.data
        rows = np.flatnonzero(self.outlier_probabilities > 0.5)
        locations = [
            f"row {row}" if data.source_locations is None else data.source_locations[row]
            for row in rows
        ]
        values = {name: getattr(data, name)[rows] for name in ("t", "rv", "rv_err", "instrument")}
        table = {"line": locations, **values, "probability": self.outlier_probabilities[rows]}
        return pd.DataFrame(table, index=pd.Index(rows, name="row"))

    @cached_property
    def amplitude_bounds(self) -> np.ndarray:
        """The table behind `limits`, computed on first use.

        :meta private:
        """
        return self.compute_bounds()

    def limits(
        self, stellar_mass: float | tuple[float, float] | None = None, *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Compute upper limits on K for an undetected planet on a circular orbit.

        The limits apply to a planet in addition to the detected ones.

        Parameters
        ----------
        stellar_mass : float or (float, float), optional
            In solar masses. It adds the column `msini`, the minimum mass in Earth masses.
        confidence : float, default 0.95
            The confidence level, at least 0.5 and below 1.

        Returns
        -------
        DataFrame
            `period`, `shortest` and `longest` in days, and `K` in m/s. Each row holds for all
            periods from `shortest` to `longest`.

        Raises
        ------
        ValueError
            If `confidence` is out of range, or `stellar_mass` is not positive.
        """
        from pymc_spleaf.posterior.physical import compute_mass_and_axis, get_mean_stellar_mass

        confidence = float(as_number(confidence, "confidence", CONFIDENCE))
        mass = None if stellar_mass is None else get_mean_stellar_mass(stellar_mass)
        limits = build_limits_table(self.amplitude_bounds, confidence)
        if mass is not None:
            period, K = limits["longest"].to_numpy(), limits["K"].to_numpy()
            limits["msini"] = compute_mass_and_axis(period, K, np.zeros(1), mass)[0]
        return limits

    def plot(self, *, axes: AxesLike | None = None) -> np.ndarray:
        """Plot each peak's probability against its period.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            The axes to draw on. By default those of a new figure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes, shape (1,)
            The axes.
        """
        from pymc_spleaf.plots import detection_plots

        return detection_plots.plot_probabilities(self, self.peaks, axes)

    def plot_limits(
        self,
        stellar_mass: float | tuple[float, float] | None = None,
        *,
        axes: AxesLike | None = None,
    ) -> np.ndarray:
        """Plot `limits` against period, with the detected planets.

        Parameters
        ----------
        stellar_mass : float or (float, float), optional
            In solar masses. With it, the plot shows the minimum mass instead of K.
        axes : matplotlib.axes.Axes, optional
            The axes to draw on. By default those of a new figure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes, shape (1,)
            The axes.
        """
        from pymc_spleaf.plots import detection_plots

        return detection_plots.plot_limits(self, stellar_mass, axes)

    def __repr__(self) -> str:
        count = len(self.planets)
        planets = f"{count or 'No'} planet{'s' * (count != 1)}"
        if self.companion is not None:
            planets = f"{planets} and a" if count else "A"
            planets += " companion that is longer than the data"
        lines = [f"{planets} (probability at least {self.threshold:g})."]
        if len(self.signals):
            formatted = pd.DataFrame(
                [_format_signal_row(row, self.threshold) for row in self.signals.itertuples()]
            )
            notes = [formatted.columns[-1], *formatted.pop(formatted.columns[-1])]
            table = formatted.to_string(index=False).split("\n")
            lines += [f"{line}  {note}".rstrip() for line, note in zip(table, notes, strict=True)]
        counts = ", ".join(f"{k}: {p:.2f}" for k, p in self.count.items() if p >= 0.005)
        rotation = (
            f"{self.rotation:.4g} ± {self.rotation_sd:.2g} d" if self.rotation else "not measured"
        )
        lines += [
            f"Number of signals, faint ones included: {counts}.",
            f"Rotation period: {rotation}.",
            f"Indicators: {format_list(self.indicators, 20) or 'none'}.",
            f"Down-weighted outliers: {format_list(self.outliers['line'], 20) or 'no row'}.",
            *self.notes,
            *(f"Warning: {warning}" for warning in self.warnings),
            f"{self.convergence} Seed {self.random_seed}.",
        ]
        return "\n".join(lines)


def format_aliases(aliases: tuple) -> str:
    entries = [f"{period:.6g} d ({probability:.2f})" for period, probability in aliases]
    return format_list(entries, 4) or "another period"


def _format_signal_row(row: Any, threshold: float) -> dict[str, str]:
    notes = []
    if row.known:
        notes.append(f"known as {row.known}")
    if row.flags:
        notes.append(row.flags)
    if row.aliases:
        notes.append(f"or else {format_aliases(row.aliases)}")
    is_limit = np.isfinite(row.K_upper)
    return {
        "": f"planet {row.name}" if row.planet else "",
        "period (d)": f"{row.period:.7g}",
        "K (m/s)": f"< {row.K_upper:.2f}" if is_limit else f"{row.K:.2f} ± {row.K_sd:.2f}",
        "ecc": f"{row.ecc:.2f}",
        "probability": "assumed" if row.known else format_near_limit(row.probability, threshold, 3),
        "notes": "; ".join(notes),
    }

"""Each planet against its orbital phase."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_spleaf._base.diagnostic import (
    emit_warning,
)
from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.orbits.keplerian import compute_conjunction_longitude
from pymc_spleaf.orbits.planet import Planet
from pymc_spleaf.plots import styling
from pymc_spleaf.plots._decomposition import find_additive_planets
from pymc_spleaf.posterior.aliases import check_period_aliases
from pymc_spleaf.posterior.circular import unwrap_conjunctions
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.groups import LeaveGroupOutResiduals, group_observations
from pymc_spleaf.posterior.moments import Moments
from pymc_spleaf.posterior.orbits import Keplerian, compute_velocity
from pymc_spleaf.posterior.trace import TraceLike

PHASES = np.linspace(-0.5, 0.5, 1001)
DRAWS_FOR_BINS = 12  # approximate number of draws for the errors of binned points


def phase_folded(
    idata: TraceLike,
    planet: str | Planet | Sequence[str | Planet] | None = None,
    *,
    model: pm.Model | None = None,
    instrument: ArrayLike | None = None,
    axes: styling.AxesLike | None = None,
    rows: ArrayLike | slice | None = None,
    unit: str = "m/s",
    draws: int | None = 200,
    var_name: str | None = None,
    member: Hashable | None = None,
) -> np.ndarray:
    """Plot the data minus all but one planet, folded with conjunction at phase 0.

    The other planets and the rest of the mean are subtracted at their posterior means. So is the
    correlated noise, but as predicted from the other nights only, so that no point has its own
    scatter subtracted. The error bars include all remaining noise. The band is the orbit's central
    68% interval in the cycle at the middle of the data.

    Parameters
    ----------
    idata : xarray.DataTree or dict
        A trace of `model`, or a single point such as `optimize` returns.
    planet : str, Planet or sequence of them, optional
        The planets to plot. By default, all.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    instrument : array_like, shape (n,), optional
        The instrument label of each observation.
    axes : matplotlib.axes.Axes or array_like of them, optional
        One for each planet. By default, a new figure is created.
    rows : array_like or slice, optional
        A mask or indices of the velocities, if the model stacks several series.
    unit : str, default "m/s"
        The unit of the data, for the labels.
    draws : int or None, default 200
        The number of draws to use, evenly spaced over the trace. None uses all.
    var_name : str, optional
        The name of the `SpleafMvNormal`, if the model has several.
    member : hashable, optional
        The label or index of the series, if the variable is a batch. A tuple for several batch
        dimensions.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One for each planet.

    Raises
    ------
    TypeError
        If there is no model.
    ValueError
        If the trace does not match the model, if the mean has no such planet, or if an argument has
        the wrong length.

    Examples
    --------
    >>> t = np.linspace(0, 30, 20)
    >>> with pm.Model() as model:
    ...     mu = ps.keplerian(t, period=7.0, K=pm.HalfNormal("K", 5), t_conj=0.0)
    ...     rv = ps.SpleafMvNormal("rv", mu, t=t, noise=ps.terms.Error(0.5), observed=np.sin(t))
    >>> (ax,) = ps.plots.phase_folded({"K": 1.0}, model=model)
    >>> ax.get_ylabel()
    'RV (m/s)'
    """
    fitted = Fitted(idata, model, var_name, draws, member)
    selected = styling.select_rows(rows, len(fitted.t))
    planets = _select_planets(find_additive_planets(fitted, selected), planet, fitted.name)
    instruments = styling.Instruments(instrument, fitted.t, selected)
    axes = None if axes is None else styling.validate_axes(axes, [p.name for p in planets])
    folding = Folding(fitted, selected, planets)

    if axes is None:
        figure = styling.create_figure(7.5, 2.5 * len(planets) + 0.8)
        axes = figure.subplots(len(planets), squeeze=False)[:, 0]
    for ax, item in zip(axes, planets, strict=True):
        if diagnostic := check_period_aliases(item.name, folding.orbits[item.name][..., 0]):
            emit_warning(diagnostic, stacklevel=2)
        fold = folding.fold_planet(item.name)
        entries = draw_fold(ax, fold, instruments)
        if ax is axes[0]:
            styling.draw_legend(ax, entries, columns=5)
        ax.set_ylabel(f"RV ({unit})")
        ax.set_xlabel(fold.label, **styling.PLAIN_TEXT)
    return axes


@dataclass(frozen=True, eq=False)
class Fold:
    """One planet's points, and the quantiles of its orbit at PHASES."""

    label: str
    phase: np.ndarray
    velocity: np.ndarray
    error: np.ndarray
    low: np.ndarray
    middle: np.ndarray
    high: np.ndarray


class Bins(NamedTuple):
    phase: np.ndarray
    residual: np.ndarray
    error: np.ndarray


class Folding:
    """The residuals, errors and orbit draws that the phase folds of `rows` share.

    The residuals are those of `posterior/groups.py`, averaged over the draws.
    """

    def __init__(self, fitted: Fitted, rows: np.ndarray, planets: list[Keplerian]) -> None:
        self._row_count = len(fitted.t)
        self._rows = rows
        self._t = fitted.t[rows]
        self._residual_subsample: list[LeaveGroupOutResiduals] = []
        self.orbits = {planet.name: np.empty((*fitted.shape, 6)) for planet in planets}

        groups = group_observations(fitted.t, rows)
        residual, variance, shared = (Moments() for _ in range(3))
        step = max(1, int(np.prod(fitted.shape)) // DRAWS_FOR_BINS)
        for count, draw in enumerate(fitted.iterate_draws([planet.elements for planet in planets])):
            for planet, elements in zip(planets, draw.extras, strict=True):
                self.orbits[planet.name][draw.index] = elements
            residuals = LeaveGroupOutResiduals(draw, groups)
            residual.add_sample(residuals.residual[rows])
            variance.add_sample(residuals.variance[rows])
            shared.add_sample(residuals.shared_variance[rows])
            if count % step == 0:
                self._residual_subsample.append(residuals)
        self.residual: np.ndarray = residual.mean
        self.error: np.ndarray = np.sqrt(variance.mean)
        self._weight = 1 / shared.mean

    def compute_mean_velocity(self, name: str) -> np.ndarray:
        """Return the posterior mean of one planet's velocity at each observation."""
        orbits = self.orbits[name].reshape(-1, 6)
        return np.mean([compute_velocity(self._t, orbit) for orbit in orbits], axis=0)

    def fold_planet(self, name: str) -> Fold:
        orbits = self.orbits[name].reshape(-1, 6)
        period, t_conj = _estimate_ephemeris(orbits, self._t.mean())
        curves = np.array([compute_velocity(t_conj + period * PHASES, orbit) for orbit in orbits])
        period_text = _format_estimate(period, orbits[:, 0].std())
        return Fold(
            format_phase_label(name, period_text),
            ((self._t - t_conj) / period + 0.5) % 1 - 0.5,
            self.residual + self.compute_mean_velocity(name),
            self.error,
            *np.quantile(curves, [0.16, 0.5, 0.84], axis=0),
        )

    def compute_bins(self, fold: Fold, count: int, mask: np.ndarray) -> Bins:
        """Return weighted means over `mask` in `count` equal bins, omitting bins of under two."""
        bin_index = np.minimum(((fold.phase + 0.5) * count).astype(int), count - 1)
        members = (bin_index == np.arange(count)[:, None]) & mask
        weights = members[members.sum(axis=1) > 1] * self._weight
        if not len(weights):
            return Bins(np.empty(0), np.empty(0), np.empty(0))
        weights /= weights.sum(axis=1, keepdims=True)
        sums = np.zeros((len(weights), self._row_count))
        sums[:, self._rows] = weights
        variance = np.mean(
            [residuals.compute_sum_variance(sums) for residuals in self._residual_subsample], axis=0
        )
        return Bins(weights @ fold.phase, weights @ self.residual, np.sqrt(variance))


def format_phase_label(name: str, period: str) -> str:
    return f"Phase of {styling.truncate_name(name, 20)} from conjunction (P = {period} d)"


def draw_fold(ax: styling.Axes, fold: Fold, instruments: styling.Instruments) -> list[tuple]:
    """Draw the points and the orbit, and return the legend entries."""
    band = ax.fill_between(PHASES, fold.low, fold.high, color="0.3", alpha=0.3, lw=0, zorder=4)
    (line,) = ax.plot(PHASES, fold.middle, color=styling.MODEL_COLOR, linewidth=1.2, zorder=5)
    entries = instruments.draw_points(ax, fold.phase, fold.velocity, fold.error)
    ax.set_xlim(-0.5, 0.5)
    return [*entries, ((band, line), "orbit, 68%")]


def _select_planets(planets: list[Keplerian], requested: Any, var_name: str) -> list[Keplerian]:
    by_name = {planet.name: planet for planet in planets}
    if not planets:
        raise ValueError(
            f"The mean of {var_name!r} has no planet to fold: no Planet.rv or keplerian with "
            "scalar elements is added to it, unscaled and at the times of the noise."
        )
    if requested is None:
        return planets
    is_sequence = isinstance(requested, Sequence) and not isinstance(requested, str)
    # A Planet's own name lacks the prefix of a nested model; its variables have it.
    names = [
        item.period.name.removesuffix("_period") if isinstance(item, Planet) else item
        for item in (requested if is_sequence else [requested])
    ]
    names = [
        x for name in names for x in [k for k in by_name if k.startswith(f"{name}[")] or [name]
    ]
    if not names or any(name not in by_name for name in names):
        raise ValueError(f"Cannot fold {names}: the planets in {var_name!r} are {list(by_name)}.")
    return [by_name[name] for name in names]


def _estimate_ephemeris(orbits: np.ndarray, near: float) -> tuple[float, float]:
    """Return the median period, and the median time of the conjunction closest to `near`."""
    period, _, longitude, epoch, k, h = orbits.T
    t_conj = epoch + period * (compute_conjunction_longitude(k, h) - longitude) / TWO_PI
    t_conj = unwrap_conjunctions(t_conj + period * np.round((near - t_conj) / period), period)
    return float(np.quantile(period, 0.5, method="nearest")), float(np.median(t_conj))


def _format_estimate(value: float, sd: float) -> str:
    if sd < 1e-12 * value:
        return f"{value:.10g}"
    return f"{value:.{max(0, 1 - int(np.floor(np.log10(sd))))}f}"

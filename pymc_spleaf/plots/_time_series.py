"""The data and the model against time."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_spleaf._base.inputs import as_numbers
from pymc_spleaf._base.values import TWO_PI
from pymc_spleaf.distributions.engine import filter_parts
from pymc_spleaf.distributions.prediction import predict_all_kernels
from pymc_spleaf.plots import styling
from pymc_spleaf.plots._decomposition import estimate_noise_component, find_additive_planets
from pymc_spleaf.posterior.fitted import Draw, Fitted
from pymc_spleaf.posterior.moments import Moments
from pymc_spleaf.posterior.orbits import Keplerian, compute_velocity
from pymc_spleaf.posterior.trace import TraceLike
from pymc_spleaf.terms._blocks import Block, Entries, Grouped, White

POINTS_PER_CYCLE, MIN_POINTS, MAX_POINTS = 16, 2000, 60_000
# Too few points would alias an oscillation, but a decay shorter than a pixel is invisible.
MAX_DECAY_POINTS = 4000
MAX_SERIES = 7


def data_and_model(
    idata: TraceLike,
    *,
    model: pm.Model | None = None,
    instrument: ArrayLike | None = None,
    axes: styling.AxesLike | None = None,
    t_range: tuple[float, float] | None = None,
    planets: bool = True,
    rows: ArrayLike | slice | None = None,
    unit: str = "m/s",
    draws: int | None = 100,
    var_name: str | None = None,
    member: Hashable | None = None,
) -> np.ndarray:
    """Plot the data with the planets and kernels as a band, and the residuals below.

    The rest of the mean (offsets, trends) is known only at the observations, so it is subtracted
    from the data. The error bars include all noise that is not in the band: white, calibration and
    Leaf.

    Parameters
    ----------
    idata : xarray.DataTree or dict
        A trace of `model`, or a single point such as `optimize` returns.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    instrument : array_like, shape (n,), optional
        The instrument label of each observation.
    axes : matplotlib.axes.Axes or array_like of them, optional
        Two axes, for the data and the residuals. By default, a new figure is created.
    t_range : (float, float), optional
        The first and last time to show.
    planets : bool, default True
        If False, subtract the planets too, which leaves the kernels, such as stellar activity.
    rows : array_like or slice, optional
        A mask or indices of the series to show, if the model stacks several.
    unit : str, default "m/s"
        The unit of the data, for the labels.
    draws : int or None, default 100
        The number of draws to use, evenly spaced over the trace. None uses all.
    var_name : str, optional
        The name of the `SpleafMvNormal`, if the model has several.
    member : hashable, optional
        The label or index of the series, if the variable is a batch. A tuple for several batch
        dimensions.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The data panel and the residual panel.

    Raises
    ------
    TypeError
        If there is no model.
    ValueError
        If the trace does not match the model, or if an argument has the wrong length or selects
        nothing.

    Examples
    --------
    >>> t = np.linspace(0, 30, 20)
    >>> with pm.Model() as model:
    ...     mu = ps.keplerian(t, period=7.0, K=pm.HalfNormal("K", 5), t_conj=0.0)
    ...     rv = ps.SpleafMvNormal("rv", mu, t=t, noise=ps.terms.Error(0.5), observed=np.sin(t))
    >>> top, bottom = ps.plots.data_and_model({"K": 1.0}, model=model)
    >>> bottom.get_ylabel()
    'Residual (m/s)'
    """
    fitted = Fitted(idata, model, var_name, draws, member)
    series = styling.select_rows(rows, len(fitted.t))
    keplerians = find_additive_planets(fitted, series) if planets else []
    start, stop = get_time_limits(t_range, fitted.t[series])
    selected = series[(fitted.t[series] >= start) & (fitted.t[series] <= stop)]
    instruments, t = styling.Instruments(instrument, fitted.t, selected), fitted.t[selected]
    axes = None if axes is None else styling.validate_axes(axes, ["data", "residuals"])

    decomposition = decompose_data(fitted, selected, keplerians)
    grid = np.union1d(make_time_grid(fitted, keplerians, start, stop), t)
    band = compute_band(fitted, series, keplerians, grid)

    if axes is None:
        axes = styling.create_figure(10, 5.5).subplots(2, sharex=True, height_ratios=(5, 2))
        axes[0].figure.align_ylabels(axes)
    top, bottom = axes
    model_entry = draw_band(top, band)
    entries = instruments.draw_points(top, t, decomposition.signal, decomposition.error)
    styling.draw_legend(top, [*entries, model_entry])
    removed = (
        "offset"
        if is_constant_per_instrument(decomposition.rest, instruments.codes)
        else "other terms"
    )
    removed = removed if planets else "planets, other terms"
    top.set_ylabel(f"{'RV' if keplerians or rows is None else 'Data'} − {removed} ({unit})")
    instruments.draw_points(bottom, t, decomposition.residual, decomposition.error)
    styling.draw_zero_line(bottom)
    bottom.set_ylabel(f"Residual ({unit})")
    styling.format_time_axis(bottom)
    for ax in axes:
        ax.set_xlim(start, stop)
    return axes


class Decomposition(NamedTuple):
    """Posterior means at each row. The data are `signal + rest`."""

    signal: np.ndarray  # these planets and all the noise
    rest: np.ndarray  # the rest of the mean, such as offsets and trends
    residual: np.ndarray  # the signal minus these planets and the kernels
    error: np.ndarray  # the sd of the noise that is not in a kernel


class Band(NamedTuple):
    """The planets and the kernels against time."""

    t: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def decompose_data(fitted: Fitted, rows: np.ndarray, planets: list[Keplerian]) -> Decomposition:
    signals, rest, residual, variance = (Moments() for _ in range(4))
    for draw in fitted.iterate_draws([fitted.rv, *(planet.elements for planet in planets)]):
        y, *orbits = draw.extras
        signal = sum((compute_velocity(draw.t, orbit) for orbit in orbits), draw.residual)
        signals.add_sample(signal[rows])
        rest.add_sample((y - signal)[rows])
        noise_mean, noise_variance = estimate_noise_component(draw, (White, Grouped, Entries))
        residual.add_sample(noise_mean[rows])
        variance.add_sample(noise_variance[rows])
    return Decomposition(signals.mean, rest.mean, residual.mean, np.sqrt(variance.mean))


def compute_band(
    fitted: Fitted,
    series: np.ndarray,
    planets: list[Keplerian],
    t: np.ndarray,
    signal: np.ndarray | None = None,
) -> Band:
    """Return the posterior mean and sd of the planets and kernels at `t`.

    `signal` holds the plotted points of the series. If it is given, each draw is shifted to their
    zero point, which removes from the band the constant that is degenerate between a long-period
    orbit and the offsets.
    """
    band = Moments()
    for draw in fitted.iterate_draws([planet.elements for planet in planets]):
        mean, variance = _predict_kernels(draw, series, t)
        if signal is not None:
            draw_signal = sum(
                (compute_velocity(draw.t, orbit) for orbit in draw.extras), draw.residual
            )
            mean = mean + np.mean(signal - draw_signal[series])
        band.add_sample(sum((compute_velocity(t, orbit) for orbit in draw.extras), mean), variance)
    return Band(t, band.mean, np.sqrt(np.maximum(band.variance, 0)))


def draw_band(ax: styling.Axes, band: Band) -> tuple:
    """Draw the band, and return its legend entry."""
    is_dense = band.t.size > 5 * MIN_POINTS
    filled = ax.fill_between(band.t, band.mean - band.sd, band.mean + band.sd, color="0.82", lw=0)
    filled.set_rasterized(is_dense)
    (line,) = ax.plot(
        band.t,
        band.mean,
        color="0.55" if is_dense else styling.MODEL_COLOR,
        linewidth=0.3 if is_dense else 0.9,
    )
    return (filled, line), "model ± 1 sd"


def get_time_limits(t_range: Any, t: np.ndarray) -> tuple[float, float]:
    if t_range is None:
        margin = 0.02 * np.ptp(t) or 1.0
        return t.min() - margin, t.max() + margin
    limits = as_numbers(t_range, "t_range")
    if limits.shape != (2,) or limits[0] >= limits[1]:
        raise ValueError(f"t_range must be (first, last), not {t_range!r}.")
    return limits[0], limits[1]


def make_time_grid(
    fitted: Fitted, planets: list[Keplerian], start: float, stop: float
) -> np.ndarray:
    """Return a time grid that resolves the fastest planet or kernel."""
    draw = next(fitted.iterate_draws([planet.elements for planet in planets]))
    angular_frequencies: list[Any] = [TWO_PI / orbit[0] for orbit in draw.extras]
    decay_rates: list[Any] = []
    for block in filter_parts(draw.parts, Block):
        decay_rates.append(sum(factor.decay for factor in block.factors))
        angular_frequencies.append(
            sum(np.sqrt(max(factor.stiffness, 0)) for factor in block.factors)
        )
        if block.fourier:
            angular_frequencies[-1] += block.fourier.frequency * (block.fourier.shape[0] - 1)

    def count_points(rates: list[Any], max_count: int) -> int:
        cycles = (stop - start) * max(rates, default=0) / TWO_PI
        return int(np.clip(POINTS_PER_CYCLE * cycles, MIN_POINTS, max_count))

    count = max(
        count_points(angular_frequencies, MAX_POINTS), count_points(decay_rates, MAX_DECAY_POINTS)
    )
    return np.linspace(start, stop, count)


def _predict_kernels(draw: Draw, series: np.ndarray, grid: np.ndarray) -> list[np.ndarray]:
    """Return the mean and variance of all kernels on `grid`, with the scales of `series`."""
    blocks = filter_parts(draw.parts, Block)
    if not blocks:
        return [np.zeros(grid.size)] * 2
    rows = series[np.argsort(draw.t[series])]

    def interpolate_scale(scale: Any) -> Any:
        """Interpolate `scale` in time. A few distinct values indicate different series."""
        count, is_series = len(np.unique(scale[rows])), any(scale is b.series for b in blocks)
        if count > 1 and (count <= MAX_SERIES or is_series):
            raise ValueError(
                "These rows see a MultiSeries with different alpha or beta, or are of different "
                "series, so no one curve fits them. Choose one series or instrument with rows=."
            )
        return scale[rows[0]] if count == 1 else np.interp(grid, draw.t[rows], scale[rows])

    moments = predict_all_kernels(interpolate_scale, draw.t, grid, draw.parts, draw.residual)
    return [*map(draw.check_finite, moments)]


def is_constant_per_instrument(rest: np.ndarray, codes: np.ndarray) -> bool:
    tolerance = 1e-9 * max(np.abs(rest).max(initial=0), 1)
    return all(np.ptp(rest[codes == code]) < tolerance for code in np.unique(codes))

"""Axes, points and legends, the same in every plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_spleaf._base.inputs import as_labels, check_length

if TYPE_CHECKING:
    import matplotlib.axes

type Axes = Any
type AxesLike = matplotlib.axes.Axes | Sequence[matplotlib.axes.Axes] | np.ndarray

MARKERS = "osD^vPX"
LEGEND_MARKER_SIZE = 5
MAX_NAME_LENGTH = 40  # in a legend, where a longer one would squeeze the axes
OUTLIER_ERROR_FACTOR = 4  # errors above this multiple of the instrument's median set no limits
MODEL_COLOR = "0.15"
# Text from users' files is never read as mathematics.
PLAIN_TEXT = {"parse_math": False, "usetex": False}


def create_figure(width: float, height: float, layout: str | None = "constrained") -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout=layout)


def create_grid(count: int, columns: int, width: float, height: float) -> np.ndarray:
    """Return `count` axes of this size, in as few evenly filled rows as `columns` allows."""
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = create_figure(width * columns, height * rows + 0.4)
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def validate_axes(axes: Any, panels: Sequence[str]) -> np.ndarray:
    import matplotlib.axes

    flat = np.ravel(np.asarray(axes, dtype=object))
    if len(flat) != len(panels) or not all(isinstance(ax, matplotlib.axes.Axes) for ax in flat):
        raise ValueError(f"axes must be {len(panels)} matplotlib axes, for {list(panels)}.")
    return flat


def select_rows(rows: Any, n: int) -> np.ndarray:
    """Return row indices, from a mask, a slice or indices."""
    try:
        selected = np.unique(np.arange(n)[slice(None) if rows is None else rows])
    except IndexError as error:
        raise ValueError(f"rows must be a mask or numbers of the {n} rows: {error}.") from None
    if not selected.size:
        raise ValueError("rows selects no row.")
    return selected


class Instruments:
    """Draws the selected rows, with a colour and a marker for each instrument.

    `is_downweighted` masks the outliers among all rows. They do not affect the axis limits.
    """

    def __init__(
        self, instrument: Any, t: np.ndarray, rows: np.ndarray, is_downweighted: Any = None
    ) -> None:
        labels = np.full(len(t), "data") if instrument is None else instrument
        codes, self._names = as_labels(labels, "instrument")
        check_length(codes, "instrument", t, "the model")
        self.codes = codes[rows]
        self._is_downweighted = (
            np.zeros(len(rows), bool) if is_downweighted is None else is_downweighted[rows]
        )

    def draw_points(self, ax: Axes, x: np.ndarray, y: np.ndarray, error: Any = None) -> list[tuple]:
        """Draw the points, and return the legend entries."""
        is_dense = len(x) > 2000
        size = 1.5 if is_dense else 3 if len(x) > 40 else 4
        entries = []
        previous_limits = ax.dataLim.frozen()
        for code in np.unique(self.codes):
            mask = self.codes == code
            points = ax.errorbar(
                x[mask],
                y[mask],
                None if error is None else error[mask],
                fmt=MARKERS[code % len(MARKERS)],
                color=f"C{code}",
                markersize=size,
                markeredgewidth=0,
                elinewidth=0.5,
                rasterized=is_dense,
                zorder=3,
            )
            for bars in points.lines[2]:
                bars.set_alpha(0.15 if is_dense else 0.45)
            entries.append((points, truncate_name(str(self._names[code]))))
        return (
            entries
            if error is None
            else entries + self._rescale_y_axis(ax, previous_limits, x, y, error)
        )

    def _rescale_y_axis(
        self, ax: Axes, previous_limits: Any, x: np.ndarray, y: np.ndarray, error: Any
    ) -> list:
        """Fit the y limits to `previous_limits` and the inliers. Mark off-scale points."""
        is_outlier = self._is_downweighted.copy()
        for code in np.unique(self.codes):
            mask = self.codes == code
            is_outlier[mask] |= error[mask] > OUTLIER_ERROR_FACTOR * (
                np.median(error[mask]) or np.inf
            )
        if not is_outlier.any() or is_outlier.all() or not ax.get_autoscaley_on():
            return []
        ends = [*(y - error)[~is_outlier], *(y + error)[~is_outlier], *previous_limits.intervaly]
        ends = [end for end in ends if np.isfinite(end)]
        margin = 0.07 * np.ptp(ends)
        low, high = ax.set_ylim(min(ends) - margin, max(ends) + margin)
        style = {"color": MODEL_COLOR, "markersize": 3.5, "fillstyle": "none", "zorder": 6}
        arrows = [
            ax.plot(x[is_off_scale], np.full(is_off_scale.sum(), edge), marker, **style)[0]
            for is_off_scale, edge, marker in (
                (y > high, high - margin / 2, "^"),
                (y < low, low + margin / 2, "v"),
            )
            if is_off_scale.any()
        ]
        return [(arrow, "off the scale") for arrow in arrows[:1]]


def truncate_name(name: str, max_length: int = MAX_NAME_LENGTH) -> str:
    return (
        f"{name[: max_length // 2]}…{name[1 - max_length // 2 :]}"
        if len(name) > max_length
        else name
    )


def draw_legend(ax: Axes, entries: Sequence[tuple], columns: int = 6) -> None:
    """Draw the legend above the axes, where it hides no data."""
    handles, labels = zip(*entries, strict=True)
    sizes = [handle.lines[0].get_markersize() for handle in handles if hasattr(handle, "lines")]
    # matplotlib would drop a label that starts with an underscore.
    legend = ax.legend(
        handles,
        ["label"] * len(labels),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, min(columns, 15 * columns // (max(map(len, labels)) + 4))),
        frameon=False,
        fontsize="small",
        markerscale=LEGEND_MARKER_SIZE / min(sizes, default=LEGEND_MARKER_SIZE),
        borderaxespad=0.1,
        columnspacing=1.2,
        handletextpad=0.4,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN_TEXT)


def format_time_axis(ax: Axes) -> None:
    ax.set_xlabel("Time (d)")
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)


def draw_zero_line(ax: Axes) -> None:
    ax.axhline(0, color=MODEL_COLOR, linewidth=0.7, zorder=2)


def format_log_axis(axis: Any) -> None:
    """Label a logarithmic axis 1, 10, 100, and the minor ticks too if its range is short."""
    low, high = axis.get_view_interval()
    labelled = "25" if high < 100 * low else ""
    if high < 3 * low:
        labelled = "23456789"
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in labelled else "")

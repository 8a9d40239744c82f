"""The covariance matrix, term by term."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_spleaf.plots import styling
from pymc_spleaf.posterior.fitted import Fitted
from pymc_spleaf.posterior.moments import Moments
from pymc_spleaf.posterior.rows import restrict_to_rows
from pymc_spleaf.posterior.trace import TraceLike
from pymc_spleaf.terms.evaluation import build_dense_matrix

DEFAULT_ROWS, MAX_ROWS = 100, 2000


def covariance(
    idata: TraceLike,
    *,
    model: pm.Model | None = None,
    axes: styling.AxesLike | None = None,
    rows: ArrayLike | slice | None = None,
    unit: str = "m/s",
    draws: int | None = 100,
    var_name: str | None = None,
    member: Hashable | None = None,
) -> np.ndarray:
    """Plot the posterior mean of each term's covariance matrix, and of their sum.

    Rows are shown in time order, and each panel has its own colour scale. A named sum of terms gets
    one panel.

    Parameters
    ----------
    idata : xarray.DataTree or dict
        A trace of `model`, or a single point such as `optimize` returns.
    model : pymc.Model, optional
        The model. By default, that of the enclosing ``with`` block.
    axes : matplotlib.axes.Axes or array_like of them, optional
        One for each term, and one for the sum. By default, a new figure is created.
    rows : array_like or slice, optional
        A mask or indices of at most 2000 observations. By default the middle 100, so that single
        nights are visible.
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
        One for each term, with the sum last.

    Raises
    ------
    TypeError
        If there is no model.
    ValueError
        If the trace does not match the model, if `axes` has the wrong length, or if `rows` selects
        none or more than 2000.

    Examples
    --------
    >>> t = np.linspace(0, 30, 20)
    >>> with pm.Model() as model:
    ...     noise = ps.terms.Error(0.5) + ps.terms.Matern32(sigma=pm.HalfNormal("sigma"), rho=5.0)
    ...     rv = ps.SpleafMvNormal("rv", t=t, noise=noise, observed=np.sin(t / 3))
    >>> [ax.get_title() for ax in ps.plots.covariance({"sigma": 1.0}, model=model)]
    ['Error', 'Matern32', 'Sum']
    """
    fitted = Fitted(idata, model, var_name, draws, member)
    n, order = len(fitted.t), np.argsort(fitted.t, kind="stable")
    if rows is None:
        selected = select_middle_rows(fitted.t)
    else:
        selected = order[np.isin(order, styling.select_rows(rows, n))]
    if len(selected) > MAX_ROWS:
        raise ValueError(f"rows selects {len(selected)} rows; at most {MAX_ROWS} can be shown.")
    titles = get_panel_titles(fitted)
    axes = None if axes is None else styling.validate_axes(axes, titles)
    matrices = compute_mean_matrices(fitted, selected)

    if axes is None:
        t = fitted.t[selected]
        axes = styling.create_grid(len(titles), 3, 4.0, 3.1)
        axes[0].figure.suptitle(f"{len(t)} of {n} rows, from {t[0]:.1f} to {t[-1]:.1f} d")
    squared = f"{unit}²" if unit.isalpha() else f"({unit})²"
    label = squared if unit else ""
    for ax, title, matrix in zip(axes, titles, matrices, strict=True):
        image = draw_matrix(ax, title, matrix)
        extend = "max" if matrix.max() > image.norm.vmax else "neither"
        ax.figure.colorbar(image, ax.inset_axes((1.04, 0, 0.05, 1)), label=label, extend=extend)
        ax.set(xlabel="Row, in time order", ylabel="Row, in time order")
        ax.locator_params(integer=True, nbins=5)
    return axes


def select_middle_rows(t: np.ndarray) -> np.ndarray:
    """Return the default rows, in time order."""
    return np.argsort(t, kind="stable")[max(len(t) - DEFAULT_ROWS, 0) // 2 :][:DEFAULT_ROWS]


def get_panel_titles(fitted: Fitted) -> list[str]:
    """Return each term's name or class name, numbered if it repeats, and then "Sum"."""
    names = [term.name or type(term).__name__ for term in fitted.noise.get_summands()]
    counts = Counter(names)
    titles = [
        f"{name} {names[: k + 1].count(name)}" if counts[name] > 1 else name
        for k, name in enumerate(names)
    ]
    return [*titles, "Sum"]


def compute_mean_matrices(fitted: Fitted, rows: np.ndarray) -> list[np.ndarray]:
    """Return the posterior mean of each term's matrix on `rows`, and then their sum."""
    moments = Moments()
    for draw in fitted.iterate_draws():
        assert draw.noise is not None
        matrices = [
            build_dense_matrix(
                [restrict_to_rows(part, rows, len(draw.t)) for part in term.get_parts()],
                draw.t[rows],
            )
            for term in draw.noise.get_summands()
        ]
        moments.add_sample(draw.check_finite(np.array(matrices)))
    return [*moments.mean, moments.mean.sum(0)]


def draw_matrix(
    ax: styling.Axes, title: str, matrix: np.ndarray, is_downweighted: Any = False
) -> Any:
    """Draw `matrix` and return the image. `is_downweighted` masks the outliers."""
    # An outlier's variance would leave every other cell blank.
    sizes = np.where(is_downweighted, 0, np.abs(matrix).max(axis=1))
    is_inlier = sizes <= styling.OUTLIER_ERROR_FACTOR**2 * (np.quantile(sizes, 0.9) or np.inf)
    limit = sizes[is_inlier].max() or 1.0
    ax.set_title(title, y=1, **styling.PLAIN_TEXT)  # without `y`, it measures all around it
    return ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")

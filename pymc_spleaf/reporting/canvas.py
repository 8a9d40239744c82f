"""Renders a section's figure without pyplot, so that any thread may call it."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cache, partial
from typing import Any

from pymc_spleaf._base.executor import submit_job
from pymc_spleaf.reporting.rendering import DPI, get_style, render_canvas, use_matplotlib
from pymc_spleaf.reporting.section import Figure

# Margins, in inches. A layout engine would find them by drawing everything twice.
LEFT, BOTTOM, RIGHT, TOP = 1.0, 0.55, 0.3, 0.12


def _set_margins(canvas: Any, top: float) -> None:
    width, height = canvas.get_size_inches()
    canvas.subplots_adjust(LEFT / width, BOTTOM / height, 1 - RIGHT / width, 1 - top / height)


def build_canvas(figure: Figure) -> Any:
    """Return the matplotlib figure that `figure` describes, not yet rendered."""
    import matplotlib.figure
    from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg

    with use_matplotlib():
        canvas = matplotlib.figure.Figure((figure.width, figure.height), DPI)
        FigureCanvasAgg(canvas)
        _set_margins(canvas, TOP)
        canvas.subplots_adjust(hspace=0.12)
        figure.draw(canvas)
        if legend := canvas.axes[0].get_legend():  # it is above the axes, and adds height
            # The figure's renderer would allocate megabytes, for a size that is about to change.
            legend_height = legend.get_window_extent(RendererAgg(1, 1, DPI)).height / DPI
            canvas.set_figheight(figure.height + legend_height)
            _set_margins(canvas, TOP + legend_height)
    return canvas


def render_figure(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    """Return the figure's file by its format, "png" or "pdf"."""
    return render_canvas(build_canvas(figure), formats, get_style())


def start_rendering(
    figures: Iterable[Figure], formats: Sequence[str], executor: Executor | None
) -> dict[str, Callable[[], bytes]]:
    """Return, by file name, a function that gives the file's content or raises the figure's error.

    With an executor, each figure is built now and rendered by a worker.
    """
    files: dict[str, Callable[[], bytes]] = {}
    # The largest take longest, so they start first.
    for figure in sorted(figures, key=lambda figure: -figure.width * figure.height):
        get_files: Callable[[], dict[str, bytes]] = partial(render_figure, figure, formats)
        if executor is not None:
            with suppress(Exception):  # `render_figure` raises it again
                job = partial(render_canvas, build_canvas(figure), formats, get_style())
                get_files = submit_job(executor, job)
        get_files = cache(get_files)
        files |= {f"{figure.name}.{x}": partial(_get_file, get_files, x) for x in formats}
    return files


def _get_file(get_files: Callable[[], dict[str, bytes]], file_format: str) -> bytes:
    return get_files()[file_format]


def draw_panel_label(ax: Any, text: str) -> None:
    """Draw `text` inside the upper left corner of `ax`."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    style = {"va": "top", "fontsize": "small", "parse_math": False, "usetex": False, "zorder": 9}
    ax.annotate(text, (0, 1), (4, -4), "axes fraction", "offset points", bbox=box, **style)

"""Renders a matplotlib figure to bytes. Workers import this, so it must not import PyMC."""

import io
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

DPI = 150
SAVEFIG_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"dpi": DPI, "pil_kwargs": {"compress_level": 3}},
    # This dpi is that of the rasterized layers.
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
}
# matplotlib shares its fonts and its mathtext parser between figures.
_MATPLOTLIB_LOCK = threading.Lock()


@contextmanager
def use_matplotlib() -> Iterator[None]:
    """Hold the lock, and hide ArviZ's lazy JAX module: matplotlib's type checks would load it."""
    with _MATPLOTLIB_LOCK:
        is_lazy = type(sys.modules.get("jax")).__name__ == "_LazyModule"
        lazy_jax = sys.modules.pop("jax") if is_lazy else None
        try:
            yield
        finally:
            if lazy_jax is not None:
                sys.modules.setdefault("jax", lazy_jax)


def get_style() -> dict[Any, Any]:
    """Return the rcParams to render with. A worker process would not have the user's."""
    import matplotlib

    style = {name: matplotlib.rcParams[name] for name in matplotlib.rcParams if name != "backend"}
    # Journals reject Type 3 fonts.
    return style | {"pdf.fonttype": 42, "savefig.bbox": "standard"}


def render_canvas(canvas: Any, formats: Sequence[str], style: dict[Any, Any]) -> dict[str, bytes]:
    """Return the content of the matplotlib figure's file by its format, "png" or "pdf"."""
    import matplotlib

    files = {}
    with use_matplotlib(), matplotlib.rc_context(style):
        for file_format in formats:
            file = io.BytesIO()
            canvas.savefig(file, format=file_format, **SAVEFIG_OPTIONS[file_format])
            files[file_format] = file.getvalue()
    return files

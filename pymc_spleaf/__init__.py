"""Fast, exact S+LEAF likelihoods for radial velocities in PyMC."""

import lazy_loader as _lazy_loader

from pymc_spleaf._base import caches

# Each name in __init__.pyi is imported on first use, so that reading a file does not wait for PyMC.
_import_attribute, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with caches.guard_cache_access():
        globals()[name] = _import_attribute(name)
    return globals()[name]

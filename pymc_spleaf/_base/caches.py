"""Error handling for a read-only home directory. Imports nothing that writes a cache."""

import errno
import threading
from collections.abc import Iterator
from contextlib import contextmanager

UNWRITABLE_ERRNOS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR)
# Importing PyMC, and the first read of PyTensor's immutable settings, are not thread-safe.
_FIRST_USE_LOCK = threading.RLock()


@contextmanager
def guard_cache_access() -> Iterator[None]:
    """Guard a first use of PyTensor or ArviZ: one thread at a time, with a hint if it fails."""
    try:
        with _FIRST_USE_LOCK:
            yield
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) not in UNWRITABLE_ERRNOS and "compiledir" not in str(
            error
        ):
            raise
        raise OSError(
            f"{str(error).rstrip('.')}. PyTensor and ArviZ keep caches, by default in your home "
            "directory. Point them to a writable directory: export "
            "PYTENSOR_FLAGS=base_compiledir=DIRECTORY XDG_CACHE_HOME=DIRECTORY"
        ) from None


def check_compile_directory() -> None:
    """Fail early: PyTensor 3 creates it on first use, which may be after a long search."""
    import pytensor

    with guard_cache_access():
        for name in ("compiledir", "gcc_version_str", "compile__timeout"):  # lazy and immutable
            getattr(pytensor.config, name)

"""A trace as a netCDF file that a full disk cannot crash and that damage cannot change unseen.

HDF5 ends the process with a segmentation fault if a write fails, so the file is made in memory and
Python writes it. One line follows HDF5's last byte: the SHA-256 of all before it. HDF5 ignores that
line, so any netCDF reader opens the file. It is not an attribute, since an attribute would go stale
when a user adds to the trace and saves it with ArviZ.
"""

import hashlib
import os
from pathlib import Path

import xarray as xr

MARK = b"\npymc_spleaf sha256 "
SEAL_SIZE = len(MARK) + 64 + 1
# Where HDF5's superblock states the file's length, by the superblock's version.
LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}


def _make_checksum_trailer(content: bytes) -> bytes:
    return MARK + hashlib.sha256(content).hexdigest().encode() + b"\n"


def encode_trace(idata: xr.DataTree) -> bytes:
    """Return the content of the trace's file, with its checksum."""
    # HDF5's own checksums guard the numbers for those who open the file with ArviZ.
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, values in node.data_vars.items()
            if values.dtype.kind in "fiub" and values.ndim and values.size
        }
        for node in idata.subtree
    }
    content = bytes(idata.to_netcdf(engine="h5netcdf", encoding=encoding))
    return content + _make_checksum_trailer(content)


def write_trace(content: bytes, path: Path) -> None:
    """Write the result of `encode_trace` whole, or raise OSError and leave no file."""
    try:
        with open(path, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # a network disk may only now say that it is full
    except OSError:
        if os.path.isfile(path):
            os.unlink(path)
        raise


def _had_checksum_trailer(content: bytes) -> bool:
    """Tells by the seal's mark or, if that is damaged too, by the room that the seal takes."""
    if MARK in content[-2 * SEAL_SIZE :]:
        return True
    if len(content) < SEAL_SIZE or content[8] not in LENGTH_AT:
        return False
    start = LENGTH_AT[content[8]]
    stated_length = int.from_bytes(content[start : start + 8], "little")
    return 0 < len(content) - stated_length <= SEAL_SIZE


def read_trace(path: Path) -> xr.DataTree:
    """Reads a whole trace into memory. A damaged file raises ValueError.

    A file that has no checksum, from release 0.2.0 or from ArviZ, is read as it is.
    """
    content = Path(path).read_bytes()
    if _had_checksum_trailer(content) and content[-SEAL_SIZE:] != _make_checksum_trailer(
        content[:-SEAL_SIZE]
    ):
        raise ValueError(
            f"{path} is damaged: it does not match its checksum. Copy it again, or repeat the fit."
        )
    try:
        idata = xr.load_datatree(path, engine="h5netcdf")
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage under many types
        raise ValueError(
            f"{path} cannot be read as netCDF: it is damaged, or is not a trace ({error})."
        ) from None
    return idata

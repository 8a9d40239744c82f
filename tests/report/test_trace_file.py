"""The trace file: round trips, a full disk and corruption."""

import gzip
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from posterior.test_posterior import as_trace

from pymc_spleaf._base.groups import get_group
from pymc_spleaf.io.netcdf import SEAL_SIZE, encode_trace, read_trace, write_trace
from report.fits import run_with_file_size_limit

DRAWS = np.random.default_rng(0).normal(size=(2, 4000))


@pytest.fixture
def trace_path(tmp_path):
    write_trace(encode_trace(as_trace({"x": DRAWS})), tmp_path / "trace.nc")
    return tmp_path / "trace.nc"


@pytest.mark.parametrize("size", [0, 3000, 40_000])
def test_full_disk_raises_and_leaves_no_file(size, tmp_path):
    error = run_with_file_size_limit(
        size, lambda: write_trace(encode_trace(as_trace({"x": DRAWS})), tmp_path / "a.nc")
    )
    assert isinstance(error, OSError) and not list(tmp_path.iterdir())


def test_corrupt_trace_raises_with_file_name(trace_path):
    original = trace_path.read_bytes()
    damaged = [original[:-1], original[:-500], original[:-4096] + bytes(4096), original + b"x", b""]
    for index in [*range(64), *range(64, len(original), 397), *range(-SEAL_SIZE, 0)]:
        flipped = bytearray(original)
        flipped[index] ^= 1
        damaged.append(flipped)
    for content in damaged:
        trace_path.write_bytes(content)
        with pytest.raises(ValueError, match=r"trace\.nc .*damaged"):
            read_trace(trace_path)


def test_arviz_reads_trace_and_detects_corruption(trace_path):
    idata = az.from_netcdf(str(trace_path))
    np.testing.assert_array_equal(idata.posterior["x"], DRAWS)
    idata.posterior.attrs["mine"] = 1
    idata.to_netcdf(str(trace_path.with_name("edited.nc")))
    idata.close()
    assert read_trace(trace_path.with_name("edited.nc")).posterior.attrs["mine"] == 1
    changed = trace_path.with_name("changed.nc")
    changed.write_bytes(trace_path.read_bytes().replace(DRAWS[0, 5].tobytes(), bytes(8)))
    with pytest.raises(OSError):
        az.from_netcdf(str(changed)).posterior["x"].load()


def test_format2_trace_round_trips(tmp_path):
    archive = Path(__file__).parents[1] / "saved_fits" / "format2_stellar.nc.gz"
    content = gzip.decompress(archive.read_bytes())
    (tmp_path / "old.nc").write_bytes(content)
    old = read_trace(tmp_path / "old.nc")
    write_trace(encode_trace(old), tmp_path / "new.nc")
    new = read_trace(tmp_path / "new.nc")
    assert new.attrs == old.attrs and set(new.children) == set(old.children)
    for name in list(old.children):
        xr.testing.assert_identical(get_group(new, name), get_group(old, name))
    (tmp_path / "cut.nc").write_bytes(content[:5000] + bytes(len(content) - 5000))
    with pytest.raises(ValueError, match=r"cut\.nc .*damaged"):
        read_trace(tmp_path / "cut.nc")


def test_trace_round_trips_all_dtypes(tmp_path):
    draws = "chain", "draw"
    x = DRAWS[:, :6]
    posterior = xr.Dataset(
        {
            "star::K": (draws, np.where(x > 0, x, np.nan)),
            "count": (draws, (9 * x).astype(np.int32)),
            "flag": (draws, x > 0),
            "with_unit": (draws, x, {"units": "m/s"}),
            "jitter": ((*draws, "instrument"), np.stack([x, -x], -1).astype(np.float32)),
            "unlabelled": ((*draws, "k"), x[..., None]),
        },
        {"instrument": ["HARPS", "Keck/HIRES"]},
    )
    idata = as_trace(posterior)
    write_trace(encode_trace(idata), tmp_path / "trace.nc")
    before, after = (get_group(x, "posterior") for x in (idata, read_trace(tmp_path / "trace.nc")))
    xr.testing.assert_identical(after, before)
    assert all(after[name].dtype == before[name].dtype for name in before)

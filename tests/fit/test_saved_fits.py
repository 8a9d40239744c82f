"""Fits of simulated data that each release saved. Never regenerate them."""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_spleaf as ps

SAVED_FITS_DIRECTORY = Path(__file__).parents[1] / "saved_fits"


@pytest.mark.filterwarnings("error:The rebuilt model")
@pytest.mark.parametrize("name", ["format1_pymc5", "format1_pymc6"])
def test_format_1_fit_loads(name, tmp_path):
    (tmp_path / "trace.nc").write_bytes(
        gzip.decompress((SAVED_FITS_DIRECTORY / f"{name}.nc.gz").read_bytes())
    )
    loaded, saved = (
        ps.load_fit(tmp_path),
        pd.read_csv(SAVED_FITS_DIRECTORY / f"{name}.csv", index_col=0),
    )
    table = loaded.summary().drop(index="b_t_peri")
    assert list(table.index) == list(saved.index)
    np.testing.assert_allclose(table[["mean", "sd"]].astype(float), saved[["mean", "sd"]])
    np.testing.assert_array_equal(loaded.data["fwhm"], np.arange(140))

    # The sampler's coordinates still mean the same orbit.
    last = loaded.idata.posterior.isel(chain=0, draw=-1)
    elements = [f"b_{element}" for element in ("period", "K", "ecc", "omega", "t_conj")]
    point = {rv: last[rv.name].values for rv in loaded.model.free_RVs}
    for element in elements:
        rebuilt = loaded.model[element].eval(point, mode="FAST_COMPILE", on_unused_input="ignore")
        assert rebuilt == pytest.approx(float(last[element]), rel=1e-12)


@pytest.mark.filterwarnings("error:The rebuilt model")
def test_format_2_stellar_fit_loads(tmp_path):
    name = SAVED_FITS_DIRECTORY / "format2_stellar"
    (tmp_path / "trace.nc").write_bytes(gzip.decompress(name.with_suffix(".nc.gz").read_bytes()))
    loaded, saved = ps.load_fit(tmp_path), pd.read_csv(name.with_suffix(".csv"), index_col=0)
    columns = ["mean", "sd"]
    table = loaded.summary().loc[saved.index, columns]
    np.testing.assert_allclose(table.astype(float), saved[columns])
    assert loaded.priors == json.loads(loaded.idata.attrs["priors"])
    detection = loaded.detection
    assert sorted(detection.planets["period"].round()) == [5, 61] and detection.outliers.index == [
        40
    ]
    assert detection.limits()["K"].min() > 0 and detection.rotation == pytest.approx(24, abs=2)
    assert detection.planets.set_index("name")["period"].round().to_dict() == {"b": 5, "c": 61}
    with pm.Model() as model:
        star = ps.Star(detection)
    assert star.initvals.keys() == {rv.name for rv in model.free_RVs} < loaded.initvals.keys()


@pytest.mark.filterwarnings("error:The rebuilt model")
def test_format_3_stellar_fit_loads(tmp_path):
    name = SAVED_FITS_DIRECTORY / "format3_stellar"
    (tmp_path / "trace.nc").write_bytes(gzip.decompress(name.with_suffix(".nc.gz").read_bytes()))
    loaded, saved = ps.load_fit(tmp_path), pd.read_csv(name.with_suffix(".csv"), index_col=0)
    table = loaded.summary().loc[saved.index, ["mean", "sd"]]
    np.testing.assert_allclose(table.astype(float), saved)
    assert loaded.priors["c_K"] == "Uniform(lower=0, upper=20), as given"
    assert set(loaded.data.jitter_group) == {"A", "A (late)", "B", "B (late)"}
    assert sorted(loaded.detection.planets["name"]) == ["b", "c"]
    assert loaded.record.config.model["names"] == {"c": 61} and not loaded.record.config.missing


@pytest.mark.filterwarnings("error:The rebuilt model", "ignore:.*written by version")
def test_format_3_transit_fit_loads_and_repeats(tmp_path):
    shutil.unpack_archive(SAVED_FITS_DIRECTORY / "format3_transit.tar.xz", tmp_path)
    loaded, saved = (
        ps.load_fit(tmp_path / "fit"),
        pd.read_csv(tmp_path / "summary.csv", index_col=0),
    )
    np.testing.assert_allclose(loaded.summary().loc[saved.index, list(saved)].astype(float), saved)
    # Its velocities state no zero point, and 0.3.0 took it as 2400000.
    with pytest.warns(UserWarning, match="2400000 for rv.csv"):
        repeated = ps.fit(tmp_path / "fit" / "analysis.toml", sample=False, progressbar=False)
    for name in ("t", "flux", "flux_err", "exposure", "segment_index"):
        expected = getattr(loaded.photometry, name)
        np.testing.assert_array_equal(getattr(repeated.photometry, name), expected)

"""One simulated light curve, and writers of the layouts in which people have such curves."""

import numpy as np
import pandas as pd
from astropy.io import fits
from astropy.table import Table

BTJD, BKJD = 2457000, 2454833
CADENCE, SIGMA, DEPTH = 5 / 1440, 5e-4, 0.01
T = 2459001.14 + CADENCE * np.arange(120)
FLUX = 1 - DEPTH * (np.abs(T - 2459001.3) < 0.04) + np.random.default_rng(0).normal(0, SIGMA, 120)
FLUX /= np.median(FLUX)
ERROR = np.full(len(T), SIGMA)
MAG, MAG_ERROR = -2.5 * np.log10(FLUX), 2.5 / np.log(10) * SIGMA / FLUX
AIRMASS = 1.1 + 3 * (T - 2459001.35) ** 2
ZEROS = np.zeros(len(T), np.int32)


def make_curve(t, seed=0, **columns):
    flux = 1 + np.random.default_rng(seed).normal(0, SIGMA, len(t))
    return pd.DataFrame({"bjd": t, "flux": flux, "flux_err": SIGMA} | columns)


def write_text(path, header, columns, delimiter=" ", line_end=""):
    rows = (delimiter.join(map(repr, row)) + line_end for row in np.transpose(columns).tolist())
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def write_fits(path, columns, primary=(), **keywords):
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(Table(columns), name="LIGHTCURVE")])
    hdus[0].header.update(dict(primary))
    hdus[1].header.update(keywords)
    hdus.writeto(path, overwrite=True)
    return path


def write_spoc(path, t, flux, quality=0, mission="TESS", crowding=1.0, **primary):
    """A file of the TESS or Kepler pipeline, with enough of its header for lightkurve."""
    zero_point = BTJD if mission == "TESS" else BKJD
    ones = np.ones(len(t))
    columns = {
        "TIME": t - zero_point,
        "CADENCENO": np.arange(len(t)),
        "SAP_FLUX": 1e4 * (1 + crowding * (flux - 1)),
        "SAP_FLUX_ERR": 1e4 * crowding * SIGMA * ones,
        "PDCSAP_FLUX": 1e4 * crowding * flux,
        "PDCSAP_FLUX_ERR": 1e4 * crowding * SIGMA * ones,
        "QUALITY" if mission == "TESS" else "SAP_QUALITY": (quality * ones).astype(np.int32),
    }
    primary |= {"TELESCOP": mission, "ORIGIN": "NASA/Ames", "OBSMODE": "long cadence"}
    primary |= {"CREATOR": "LightCurveExporter" if mission == "TESS" else "FluxExporter2"}
    keywords = {"BJDREFI": zero_point, "BJDREFF": 0.0, "TIMESYS": "TDB", "CROWDSAP": crowding}
    return write_fits(path, columns, primary, TIMEDEL=float(np.median(np.diff(t))), **keywords)


def assert_is_the_curve(photometry, exposure=CADENCE, error_tolerance=1e-3):
    np.testing.assert_allclose(photometry.t, T, rtol=0, atol=1e-7)
    np.testing.assert_allclose(photometry.flux, FLUX, rtol=0, atol=1e-7)
    np.testing.assert_allclose(photometry.flux_err, SIGMA, rtol=error_tolerance)
    np.testing.assert_allclose(photometry.exposure, exposure, rtol=1e-4)

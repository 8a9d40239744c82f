"""lightkurve's own objects, and its quality masks as a black box."""

import numpy as np
import pytest
from astropy import units

import pymc_spleaf as ps
from reader.light_curves import BTJD, SIGMA, make_curve, write_spoc

lk = pytest.importorskip("lightkurve")


def make_sector(path, start, minutes, **options):
    t = start + np.arange(900) * minutes / 1440
    return write_spoc(path, t, make_curve(t, minutes)["flux"].to_numpy(), **options)


@pytest.mark.parametrize("mission", ["TESS", "Kepler"])
def test_default_mask_matches_lightkurve(mission, tmp_path):
    quality = np.resize(np.append(2 ** np.arange(30), np.zeros(20, int)), 900)
    path = make_sector(tmp_path / "a.fits", 2459000, 30, quality=quality, mission=mission)
    np.testing.assert_allclose(ps.read_photometry(path).t, lk.read(path).time.jd, rtol=0, atol=1e-7)
    for bitmask in ("none", "default", "hard"):
        curve = lk.read(path, quality_bitmask=bitmask)
        curve.to_csv(tmp_path / "a.csv", overwrite=True)
        expected = min(len(curve), len(lk.read(path)))
        assert len(ps.read_photometry(curve)) == expected
        assert len(ps.read_photometry(tmp_path / "a.csv")) == expected
        assert len(ps.read_photometry(curve, flags=False)) == len(curve)


@pytest.mark.parametrize("order", [1, -1])
def test_stitched_sectors_keep_their_exposures(order, tmp_path):
    paths = [make_sector(tmp_path / f"{x}.fits", 2459000 + x, x) for x in (2, 30)][::order]
    collection = lk.LightCurveCollection([*map(lk.read, paths)])
    expected = np.repeat([2, 30][::order], 900) / 1440
    for source in (collection, collection.stitch(), {"TESS": collection}):
        photometry = ps.read_photometry(source)
        np.testing.assert_allclose(photometry.exposure, expected, rtol=1e-5)
        np.testing.assert_allclose(photometry.flux_err, SIGMA, rtol=1e-3)


def test_stitched_products_of_one_sector_count_once(tmp_path):
    paths = [make_sector(tmp_path / f"{x}.fits", 2459000, x) for x in (10, 2)]
    with pytest.warns(UserWarning, match="count twice"):
        photometry = ps.read_photometry(lk.LightCurveCollection([*map(lk.read, paths)]).stitch())
    assert np.isclose(photometry.exposure, 2 / 1440).sum() == 900 and len(photometry) == 900 + 719


def test_binned_normalized_and_folded_objects(tmp_path):
    curve = lk.read(make_sector(tmp_path / "a.fits", 2459000, 2, crowding=0.6))
    expected = ps.read_photometry(curve)
    for unit in ("unscaled", "percent", "ppt", "ppm"):
        photometry = ps.read_photometry(curve.normalize(unit))
        np.testing.assert_allclose(photometry.flux, expected.flux, rtol=1e-7)
        np.testing.assert_allclose(photometry.flux_err, expected.flux_err, rtol=1e-6)
    binned = curve.bin(time_bin_size=1 / 24)
    photometry = ps.read_photometry(binned)
    np.testing.assert_allclose(photometry.exposure, 1 / 24)
    np.testing.assert_allclose(photometry.t, binned.time.value + BTJD, rtol=0, atol=1e-7)
    assert not expected.dilution
    assert ps.read_photometry(curve.select_flux("sap_flux")).dilution == {"TESS": 0.4}
    for folded in (curve.fold(0.3), curve.fold(0.3, normalize_phase=True)):
        with pytest.raises(ValueError, match="unfolded"):
            ps.read_photometry(folded)


def export_curve(curve, form, directory):
    if form in ("object", "pandas"):
        return curve if form == "object" else curve.to_pandas()
    getattr(curve, f"to_{form}")(directory / f"export.{form}", overwrite=True)
    return directory / f"export.{form}"


@pytest.mark.parametrize("form", ["csv", "pandas", "fits"])
@pytest.mark.parametrize("unit", ["s", "min", "h", "d"])
def test_exported_bin_size_takes_unit_of_spacing(unit, form, tmp_path):
    index = np.arange(900)
    quality = 128 * (index // 10 == 1) + 64 * (index // 5 == 6)  # a mean of 64s has bad bits
    curve = lk.read(make_sector(tmp_path / "a.fits", 2459000, 2, quality=quality))
    binned = curve.bin(time_bin_size=(30 * units.min).to(unit))
    photometry = ps.read_photometry(export_curve(binned, form, tmp_path))
    np.testing.assert_allclose(86400 * photometry.exposure, 1800, rtol=1e-5)
    assert len(photometry) == len(binned)


@pytest.mark.parametrize("form", ["object", "csv", "pandas"])
@pytest.mark.parametrize("step", [2, 5, 40])
def test_subsampled_curve_keeps_its_exposure(step, form, tmp_path):
    quality = 128 * (np.arange(900) // 7 == 9)
    curve = lk.read(make_sector(tmp_path / "a.fits", 2459000, 2, quality=quality))[::step]
    photometry = ps.read_photometry(export_curve(curve, form, tmp_path))
    np.testing.assert_allclose(86400 * photometry.exposure, 120, rtol=1e-5)


def test_binned_fits_export_with_empty_bins_keeps_its_rows(tmp_path):
    quality = 64 * (np.arange(900) // 5 == 6) + 128 * (np.arange(900) == 99)
    paths = [make_sector(tmp_path / f"{x}.fits", 2459000 + x, 2, quality=quality) for x in (0, 9)]
    binned = lk.LightCurveCollection([*map(lk.read, paths)]).stitch().bin(time_bin_size=1 / 48)
    photometry = ps.read_photometry(export_curve(binned, "fits", tmp_path))
    assert len(photometry) == len(binned.remove_nans())


def test_ambiguous_and_folded_fits_exports_raise(tmp_path):
    curve = lk.read(make_sector(tmp_path / "a.fits", 2459000, 2))
    with pytest.raises(ValueError, match=r"exposure=0\.0013889 if subsampled"):
        ps.read_photometry(export_curve(curve[::5], "fits", tmp_path))
    with pytest.raises(ValueError, match="unfolded"):
        ps.read_photometry(export_curve(curve.fold(0.3), "fits", tmp_path))


def test_concatenated_sectors_are_segments_and_do_not_share_crowding(tmp_path):
    first, second = (
        lk.read(make_sector(tmp_path / f"{day}.fits", 2459000 + day, 2, crowding=crowding))
        for day, crowding in ((0, 0.8), (54, 0.6))
    )
    stitched, appended = lk.LightCurveCollection([first, second]).stitch(), first.append(second)
    for source in (stitched, appended, appended.to_pandas()):
        photometry = ps.read_photometry(source)
        np.testing.assert_array_equal(photometry.segment_index, np.repeat([0, 1], 900))
        np.testing.assert_allclose(photometry.flux, 1, atol=6 * SIGMA)
    assert len(ps.read_photometry(stitched, segment=False).segments) == 1
    for segment in (None, False):
        with pytest.raises(ValueError, match=r"CROWDSAP of only one.*dilution="):
            ps.read_photometry(stitched, flux="sap_flux", segment=segment)
    assert ps.read_photometry(stitched, flux="sap_flux", dilution=0.3).dilution == {"TESS": 0.3}

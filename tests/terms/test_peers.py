"""Agreement with spleaf and celerite2, called as black boxes. These also check docs/terms.md."""

import numpy as np
import pytest
from catalogue import ERROR, INSTRUMENT, NIGHT, ORDER, STAR, N, R, T
from support import evaluate, logp_and_gradients

import pymc_spleaf as ps
from pymc_spleaf import terms

T, R, ERROR, NIGHT, INSTRUMENT = (x[ORDER] for x in (T, R, ERROR, NIGHT, INSTRUMENT))
SERIES = [np.flatnonzero(np.equal(INSTRUMENT, k)) for k in range(3)]
ALPHA, BETA = np.array([1.0, -0.5, 0.2]), np.array([2.0, 0.0, 1.0])
Z = np.random.default_rng(0).normal(size=(2, 4, 3, 2))
Z[1, 0] = 0

SPLEAF = {
    "Jitter": (terms.Jitter(0.7), lambda s: s.Jitter(0.7)),
    "Calibration": (
        terms.Calibration(0.7, NIGHT),
        lambda s: s.CalibrationJitter(np.arange(N), NIGHT, 0.7),
    ),
    "Exponential": (terms.Exponential(sigma=2, tau=5), lambda s: s.ExponentialKernel(4, 0.2)),
    "Celerite": (
        terms.Celerite(a=2, b=0.1, decay=0.3, frequency=1),
        lambda s: s.QuasiperiodicKernel(2, 0.1, 0.3, 1),
    ),
    "Matern32": (terms.Matern32(sigma=2, rho=5), lambda s: s.Matern32Kernel(2, 5)),
    "Matern52": (terms.Matern52(sigma=2, rho=5), lambda s: s.Matern52Kernel(2, 5)),
    "SHO": (terms.SHO(sigma=2, period=5, Q=0.3), lambda s: s.SHOKernel(2, 5, 0.3)),
    "ES": (terms.ES(sigma=2, rho=5), lambda s: s.ESKernel(2, 5)),
    "MEP": (terms.MEP(sigma=2, period=9, rho=20, eta=0.5), lambda s: s.MEPKernel(2, 9, 20, 0.5)),
    "ESP": (
        terms.ESP(sigma=2, period=9, rho=20, eta=0.5, harmonics=3),
        lambda s: s.ESPKernel(2, 9, 20, 0.5, nharm=3),
    ),
    "MultiSeries": (
        terms.MultiSeries(terms.SHO(sigma=1, period=9, Q=2), ALPHA[INSTRUMENT], BETA[INSTRUMENT]),
        lambda s: s.MultiSeriesKernel(s.SHOKernel(1, 9, 2), SERIES, ALPHA, BETA),
    ),
    "MultiFourier": (
        terms.MultiFourier(period=9, alpha=Z[0], beta=Z[1], series=INSTRUMENT),
        lambda s: s.MultiFourierKernel(9, *Z, SERIES),
    ),
}

CELERITE2 = {
    "RealTerm": (terms.Exponential(sigma=2, tau=5), dict(a=4, c=0.2)),
    "ComplexTerm": (
        terms.Celerite(a=2, b=0.1, decay=0.3, frequency=1),
        dict(a=2, b=0.1, c=0.3, d=1),
    ),
    "SHOTerm": (terms.SHO(sigma=2, period=5, Q=3), dict(sigma=2, rho=5, Q=3)),
    "SHOTerm tau": (terms.SHO(sigma=2, period=5, tau=9), dict(sigma=2, rho=5, tau=9)),
    "SHOTerm S0": (terms.SHO(sigma=np.sqrt(3 * 2 * 5), period=np.pi, Q=5), dict(S0=3, w0=2, Q=5)),
    "RotationTerm": (
        terms.Rotation(sigma=2, period=9, Q0=1, dQ=2, f=0.3),
        dict(sigma=2, period=9, Q0=1, dQ=2, f=0.3),
    ),
}


def compute_logp(term):
    return evaluate(ps.Covariance(T, terms.Error(ERROR) + term).logp(R))


def build_spleaf_covariance(make_kernel):
    pytest.importorskip("spleaf")
    from spleaf import cov, term

    return cov.Cov(T, error=term.Error(ERROR), k=make_kernel(term))


@pytest.mark.parametrize("name", SPLEAF)
def test_logp_matches_spleaf(name):
    term, reference = SPLEAF[name]
    assert compute_logp(term) == pytest.approx(
        build_spleaf_covariance(reference).loglike(R), rel=1e-10
    )


def test_gradient_matches_spleaf():
    reference = build_spleaf_covariance(SPLEAF["MEP"][1])
    reference.loglike(R)
    parameters = dict(sigma=2.0, period=9.0, rho=20.0, eta=0.5)
    _, *gradients = logp_and_gradients(
        T, lambda p: terms.Error(ERROR) + terms.MEP(**p), parameters, R
    )
    np.testing.assert_allclose(np.hstack(gradients), np.hstack(reference.loglike_grad()), rtol=1e-7)


@pytest.mark.parametrize("inclination", [0.3, 1.1, 2.0])
@pytest.mark.parametrize("name", ["SameLat", "OppLatMag", "LatDist", "LatDistMag"])
def test_spots_logp_matches_fenrir(name, inclination):
    fenrir = pytest.importorskip("spleaf.fenrir")
    options = STAR | dict(inclination=inclination, series=INSTRUMENT % 2, mirrored="Mag" in name)
    reference = dict(P=21.0, sig_rv_phot=1.2, sig_rv_cb=0.9, sig_phot=1.5, a180=0.2, ld_a1=0.9)
    reference |= dict(
        ld_a2=-0.2, br_center=0.3, br_a1=-0.8, br_a2=0.1, bar_i=np.pi / 2 - inclination
    )
    grid = ()
    if "Dist" in name:
        grid = 50, fenrir.symmetric_gaussian_weight if "Mag" in name else fenrir.gaussian_weight
        options["latitude_spread"] = 0.2
    reference |= dict(delta_mu=0.4, delta_sig=0.2) if grid else dict(delta=0.4)
    if "Mag" in name:
        options |= dict(cycle=terms.Exponential(sigma=1, tau=100), cycle_ratio=0.7)
        reference["mag_ratio"] = 0.7
    model = getattr(fenrir, f"Spots{name}")(3, *grid, brightening=True)

    def build_fenrir_kernel(s):
        kernels = [s.Matern32Kernel(1, 30), s.ExponentialKernel(1, 0.01)][: 1 + ("Mag" in name)]
        rows = [np.flatnonzero(k == INSTRUMENT % 2) for k in (0, 1)]
        return model.kernel(rows, *kernels, **reference)

    spots = terms.Spots(**options, decay=terms.Matern32(sigma=1, rho=30))
    assert compute_logp(spots) == pytest.approx(
        build_spleaf_covariance(build_fenrir_kernel).loglike(R), rel=1e-10
    )


def test_averaged_logp_matches_celerite2_convolution():
    """It holds where exposures do not overlap."""
    celerite2, t = pytest.importorskip("celerite2"), np.cumsum(1 + ERROR)
    kernel = celerite2.terms.TermConvolution(celerite2.terms.SHOTerm(sigma=2, rho=5, Q=3), 1.4)
    expected = celerite2.GaussianProcess(kernel, t=t, yerr=ERROR).log_likelihood(R)
    noise = terms.Error(ERROR) + terms.Averaged(terms.SHO(sigma=2, period=5, Q=3), 1.4)
    assert evaluate(ps.Covariance(t, noise).logp(R)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", CELERITE2)
def test_logp_matches_celerite2(name):
    celerite2 = pytest.importorskip("celerite2")
    term, parameters = CELERITE2[name]
    kernel = getattr(celerite2.terms, name.split()[0])(**parameters)
    expected = celerite2.GaussianProcess(kernel, t=T, yerr=ERROR).log_likelihood(R)
    assert compute_logp(term) == pytest.approx(expected, rel=1e-10)

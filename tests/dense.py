"""Dense algebra written from the formulas. Nothing here uses the package.

The kernels are analytic in their parameters, so a complex step gives exact derivatives.
"""

import numpy as np
from scipy.special import ive

STEP = 1e-40
LEGENDRE = np.polynomial.legendre.leggauss(16)


def evaluate_celerite(lag, a, b, decay, frequency):
    return np.exp(-decay * lag) * (a * np.cos(frequency * lag) + b * np.sin(frequency * lag))


def evaluate_exponential(lag, sigma, tau):
    return sigma**2 * np.exp(-lag / tau)


def evaluate_quasiperiodic(lag, sigma, period, tau):
    return sigma**2 * evaluate_celerite(lag, 1, 0, 1 / tau, 2 * np.pi / period)


def evaluate_matern32(lag, sigma, rho):
    x = np.sqrt(3) * lag / rho
    return sigma**2 * (1 + x) * np.exp(-x)


def evaluate_matern52(lag, sigma, rho):
    x = np.sqrt(5) * lag / rho
    return sigma**2 * (1 + x + x**2 / 3) * np.exp(-x)


def evaluate_sho(lag, sigma, period, Q):
    decay = np.pi / (period * Q)
    if np.real(Q) > 0.5:
        g = np.sqrt(4 * Q**2 - 1)
        return sigma**2 * evaluate_celerite(lag, 1, 1 / g, decay, decay * g)
    g = np.sqrt(1 - 4 * Q**2)
    slow, fast = np.exp(-decay * (1 - g) * lag), np.exp(-decay * (1 + g) * lag)
    return sigma**2 * (slow + fast + (slow - fast) / g) / 2


def evaluate_rotation(lag, sigma, period, Q0, dQ, f):
    def evaluate_mode(h, Q):
        g, frequency = np.sqrt(4 * Q**2 - 1), 2 * np.pi * h / period
        return evaluate_celerite(lag, 1, 1 / g, frequency / g, frequency)

    return sigma**2 * (evaluate_mode(1, 0.5 + Q0 + dQ) + f * evaluate_mode(2, 0.5 + Q0)) / (1 + f)


def evaluate_es(lag, sigma, rho):
    decay, mu = 1.0907260149419182 / rho, 1.326644517327145
    a0 = 2 / 3 * (1 + 1 / mu**2)
    return sigma**2 * (
        a0 * np.exp(-decay * lag) + evaluate_celerite(lag, 1 - a0, 1 / mu, decay, mu * decay)
    )


def evaluate_mep(lag, sigma, period, rho, eta):
    nu, f = 2 * np.pi / period, 1 / (4 * eta**2)
    first, second = (evaluate_celerite(lag, 1, 1 / (h * nu * rho), 1 / rho, h * nu) for h in (1, 2))
    return (
        sigma**2
        * (evaluate_matern32(lag, 1, rho) + f * first + f**2 / 4 * second)
        / (1 + f + f**2 / 4)
    )


def evaluate_esp(lag, sigma, period, rho, eta, harmonics=2):
    f, h = 1 / (4 * eta**2), np.arange(harmonics + 1)
    bessel = ive(h, np.real(f))
    if np.iscomplexobj(f):
        bessel = bessel + 0.5j * np.imag(f) * (ive(h - 1, np.real(f)) + ive(h + 1, np.real(f)))
    weights = bessel * np.where(h, 2, 1)
    periodic = sum(w * np.cos(k * 2 * np.pi / period * lag) for k, w in enumerate(weights))
    return evaluate_es(lag, sigma, rho) * periodic / weights.sum()


def compute_lags(t, other=None):
    return np.abs(t[:, None] - (t if other is None else other)[None, :])


def build_calibration_matrix(sigma, groups):
    groups, sigma = np.asarray(groups), sigma * np.ones(len(groups))
    return np.outer(sigma, sigma) * (groups[:, None] == groups[None, :])


def build_leaf_matrix(n, rows, cols, values):
    matrix = np.zeros((n, n), np.result_type(values, float))
    matrix[rows, cols] = matrix[cols, rows] = values
    return matrix


def compute_kernel_derivatives(kernel, lag, radius):
    """k, k′, k″ by Cauchy's formula, for a real or complex-stepped kernel."""
    angles = np.exp(2j * np.pi * np.arange(24) / 24)
    samples = np.array([kernel(lag + radius * angle) for angle in angles])
    return [
        factor * np.tensordot(angles**-order, samples, 1).real / 24 / radius**order
        for order, factor in enumerate((1, 1, 2))
    ]


def build_multiseries_matrix(kernel, radius, left, right):
    """Each side is (t, alpha, beta)."""
    (t1, a1, b1), (t2, a2, b2) = left, right
    k, slope, curvature = compute_kernel_derivatives(kernel, compute_lags(t1, t2), radius)
    slope = slope * np.sign(t1[:, None] - t2[None, :])
    cross = np.outer(b1, a2) - np.outer(a1, b2)
    return np.outer(a1, a2) * k + cross * slope - np.outer(b1, b2) * curvature


def average_over_exposures(function, left, right, breaks=(0,)):
    """The mean of function(u - v) over two exposures, by quadrature. Each side is (t, exposure).

    u - v has a trapezoid for its density, which is split at its corners and at the lags `breaks`.
    """
    (t1, e1), (t2, e2) = left, right
    lag, e1, e2 = (x[..., None] for x in np.broadcast_arrays(t1[:, None] - t2, e1[:, None], e2))
    short, long = np.minimum(e1, e2), np.maximum(e1, e2)
    half_width, flat = (long + short) / 2, (long - short) / 2
    breakpoints = np.concatenate(
        [-half_width, -flat, flat, half_width, np.array(breaks) - lag], axis=2
    )
    breakpoints = np.sort(np.clip(breakpoints, -half_width, half_width))
    nodes, weights = LEGENDRE
    half = np.diff(breakpoints)[..., None] / 2
    x = (breakpoints[..., :-1, None] + half * (nodes + 1)).reshape(*lag.shape[:2], -1)
    with np.errstate(all="ignore"):
        density = np.where(short > 0, np.minimum((half_width - abs(x)) / short, 1), 1)
    mass = np.where(
        long > 0, density * (half * weights).reshape(x.shape), np.arange(x.shape[2]) == 0
    )
    used = function((lag + x)[mass > 0])
    values = np.zeros(x.shape, used.dtype)
    values[mass > 0] = used
    return (mass * values).sum(axis=2) / mass.sum(axis=2)


def build_multifourier_matrix(period, z, left, right):
    """Each side is (t, series)."""
    (t1, s1), (t2, s2) = left, right
    phasor = np.exp(2j * np.pi * (t1[:, None] - t2) / period)
    return sum((z[h, s1] @ z[h, s2].conj().T * phasor**h).real for h in range(len(z)))


def compute_spot_harmonics(tilt, latitude, harmonics, opposite, darkening, brightening):
    """c, v and p of FENRIR, for each harmonic."""
    edge = np.arccos(np.clip(-np.tan(tilt) * np.tan(latitude), -1, 1))
    panels = 4 + harmonics // 2
    psi = edge * (np.arange(1 - panels, panels, 2)[:, None] + LEGENDRE[0]).ravel() / panels
    step, h = edge * np.tile(LEGENDRE[1], panels) / panels, np.arange(harmonics + 1)
    mu = np.sin(tilt) * np.sin(latitude) + np.cos(tilt) * np.cos(latitude) * np.cos(psi)
    dark, bright = (
        b0 - b1 - b2 + b1 * mu + b2 * mu**2 for b0, b1, b2 in [(1, *darkening), brightening]
    )
    e = (1 + (-1) ** h * opposite) / np.where(h, 1, np.sqrt(2))
    cosine, sine = step * np.cos(np.outer(h, psi)), step * np.sin(np.outer(h, psi))
    return (
        e * (cosine @ (mu**2 * dark)),
        -e * (sine @ (2 * mu * np.cos(latitude) * np.sin(psi) * dark * bright)),
        e * (cosine @ (mu * dark * bright)),
    )


def compute_spots_amplitudes(parameters, mirrored=False, harmonics=3, latitudes=50):
    """The z of the rotation, and the cycle's amplitude in each series."""
    tilt, centre = np.pi / 2 - parameters["inclination"], parameters["latitude"]
    grid, w = [centre, -centre][: 1 + mirrored], 1
    if "latitude_spread" in parameters:
        low, high = max(tilt, 0) - np.pi / 2, min(tilt, 0) + np.pi / 2
        centres, grid = grid, low + (np.arange(latitudes) + 0.5) * (high - low) / (latitudes + 1)
        w = sum(np.exp(-0.5 * ((grid - x) / parameters["latitude_spread"]) ** 2) for x in centres)
        w = w / w.sum()
    limb = parameters.get("limb_darkening", (0, 0)), parameters.get("limb_brightening", (1, 0, 0))
    spot_harmonics = [
        compute_spot_harmonics(tilt, x, harmonics, parameters.get("opposite", 0), *limb)
        for x in grid
    ]
    c, v, p = np.moveaxis(spot_harmonics, 0, 2)
    u = parameters.get("cycle_ratio", 0) * np.array([np.sum(w * c[0]), np.sum(w * p[0])])
    if "latitude_spread" in parameters:
        rr, pp, rp = (c**2 + v**2) @ w, p**2 @ w, ((c + 1j * v) * p) @ w
        rest = np.exp(1j * np.angle(rp)) * np.sqrt(rr - abs(rp) ** 2 / pp)
        z = np.column_stack([rp / np.sqrt(pp), rest])
        c, v, p = z.real, z.imag, np.outer(np.sqrt(pp), [1, 0])
    convection_scale = parameters["sigma_rv_convection"] / np.sqrt(np.sum(c**2) + u[0] ** 2)
    photometry_scale = parameters["sigma_photometry"] / np.sqrt(np.sum(p**2) + u[1] ** 2)
    flux_scale = parameters["sigma_rv_flux"] / np.sqrt(np.sum(v**2))
    return np.stack(
        [convection_scale * c + 1j * flux_scale * v, photometry_scale * p], axis=1
    ), u * [convection_scale, photometry_scale]


def compute_logp(C, r):
    L = np.linalg.cholesky(C)
    z = np.linalg.solve(L, r)
    return -0.5 * z @ z - np.log(np.diag(L)).sum() - len(r) / 2 * np.log(2 * np.pi)


def differentiate_complex_step(function, x):
    return function(x + 1j * STEP).imag / STEP


def differentiate_five_point(function, x, step=3e-5):
    h = step * max(abs(x), 0.1)
    near, far = (function(x + k * h) - function(x - k * h) for k in (1, 2))
    return (8 * near - far) / (12 * h)


def compute_logp_gradients(matrix, parameters, r, derivative=differentiate_complex_step):
    """∂ ln L for r, then for each entry of the dict of parameters that `matrix` takes."""
    inverse = np.linalg.inv(matrix(parameters))
    alpha = inverse @ r
    C_bar = (np.outer(alpha, alpha) - inverse) / 2
    gradients = [-alpha]
    for name, value in parameters.items():
        gradient = np.zeros(np.shape(value))
        for index in np.ndindex(gradient.shape):

            def build_perturbed_matrix(x, name=name, value=value, index=index):
                changed = np.array(value, np.result_type(x))
                changed[index] = x
                return matrix({**parameters, name: changed[()]})

            gradient[index] = np.sum(
                C_bar * derivative(build_perturbed_matrix, np.asarray(value, float)[index])
            )
        gradients.append(gradient)
    return gradients


def compute_conditional(C, cross, prior, r):
    """Mean and covariance of new values with cross-covariance `cross` (m, n) to the data."""
    weights = np.linalg.solve(C, cross.T).T
    return weights @ r, prior - weights @ cross.T


def compute_kepler_velocity(t, period, K, ecc, omega, t_peri):
    M = 2 * np.pi * (t - t_peri) / period
    M = M - 2 * np.pi * np.round(np.real(M) / (2 * np.pi))
    E = np.pi * np.sign(np.real(M)) + 0 * M
    for _ in range(60):
        E = E - (E - ecc * np.sin(E) - M) / (1 - ecc * np.cos(E))
    theta = 2 * np.arctan(np.sqrt((1 + ecc) / (1 - ecc)) * np.tan(E / 2))
    return K * (np.cos(theta + omega) + ecc * np.cos(omega))

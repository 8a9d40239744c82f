"""The numbers that the plots draw, against dense algebra."""

import dense
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from catalogue import CASES, COLS, ERROR, INSTRUMENT, LEAF, NIGHT, ROWS, N, R, T
from posterior.test_posterior import (
    INDICES,
    as_trace,
    assert_close,
    compute_dense_whitened,
    compute_planet_velocity,
    get_fitted_star,
    get_point,
    sample_prior_trace,
)
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import plots, terms
from pymc_spleaf.plots._decomposition import find_additive_planets
from pymc_spleaf.plots._phase import Folding
from pymc_spleaf.plots._time_series import make_time_grid
from pymc_spleaf.posterior.fitted import Fitted

ORDER = np.argsort(T, kind="stable")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def average_over_draws(function, idata):
    return np.mean([function(get_point(idata, index)) for index in INDICES], axis=0)


def get_plotted_points(ax):
    """x, y and the error bars of the first instrument."""
    line, _, (bars,) = ax.containers[0]
    return *line.get_data(), np.ptp(np.array(bars.get_segments())[..., 1], axis=1) / 2


def get_band_values(ax, x):
    vertices = ax.collections[0].get_paths()[0].vertices
    edges = [vertices[vertices[:, 0] == value, 1] for value in x]
    return np.array([(edge.max() + edge.min(), np.ptp(edge)) for edge in edges]).T / 2


def test_data_and_model_matches_dense():
    star, idata = get_fitted_star()
    top, bottom = plots.data_and_model(idata, model=star.model)
    x, y, error = get_plotted_points(top)
    assert_close(x, T)
    assert_close(y, R - average_over_draws(star.compute_baseline, idata))
    variance = average_over_draws(
        lambda p: star.compute_white_variance(p) + np.diag(star.compute_calibration_matrix(p)),
        idata,
    )
    assert_close(error, np.sqrt(variance))

    times = np.append(T, top.lines[0].get_xdata()[::97])

    def compute_curve(p):
        return star.compute_planet_velocities(p, times) + star.predict_noise(p, times)[0]

    mean = average_over_draws(compute_curve, idata)
    spread = average_over_draws(
        lambda p: (compute_curve(p) - mean) ** 2 + star.predict_noise(p, times)[1], idata
    )
    assert_close(get_band_values(top, times), [mean, np.sqrt(spread)])
    assert_close(get_plotted_points(bottom)[1], y - mean[:N])


def test_phase_folded_subtracts_leave_out_noise():
    star = get_fitted_star()[0]
    p = get_point(get_fitted_star()[1], (0, 0))
    idata = as_trace({name: x[None, None] for name, x in p.items()})
    (ax,) = plots.phase_folded(idata, star.b, model=star.model)
    C, noise, variance = star.compute_covariance(p), np.empty(N), np.empty(N)
    for night_mask in np.unique(NIGHT)[:, None] == NIGHT:
        gain = C[night_mask][:, ~night_mask] @ np.linalg.inv(C[~night_mask][:, ~night_mask])
        noise[night_mask] = gain @ star.compute_residual(p)[~night_mask]
        variance[night_mask] = np.diag(
            C[night_mask][:, night_mask] - gain @ C[~night_mask][:, night_mask]
        )
    x, y, error = get_plotted_points(ax)
    assert_close(x, ((T - p["b_t_conj"]) / p["b_period"] + 0.5) % 1 - 0.5)
    assert_close(y, R - star.compute_baseline(p) - star.compute_bare_velocity(p, T) - noise)
    assert_close(error, np.sqrt(variance))
    phase, curve = ax.lines[0].get_data()
    assert_close(curve, compute_planet_velocity(p, "b", p["b_t_conj"] + phase * p["b_period"]))


@pytest.mark.parametrize("rows_a_night", [1, 3])
def test_folded_points_and_bins_have_calibrated_errors(rows_a_night):
    rng = np.random.default_rng(rows_a_night)
    night = np.repeat(np.sort(rng.choice(1500, 900 // rows_a_night, replace=False)), rows_a_night)
    t = night + rng.uniform(0, 0.2, len(night))
    C = 0.5**2 * np.eye(len(t)) + 2**2 * (night == night[:, None])
    C += 3**2 * np.exp(-np.abs(dense.compute_lags(t)) / 4)
    y = rng.multivariate_normal(np.zeros(len(t)), C, method="cholesky")
    with pm.Model() as model:
        noise = terms.Jitter(0.5) + terms.Calibration(2, night) + terms.Exponential(sigma=3, tau=4)
        mu = ps.keplerian(t, period=1400, K=pm.HalfNormal("K"), t_conj=0)
        ps.SpleafMvNormal("rv", mu=mu, t=t, noise=noise, observed=y)
    idata = as_trace({"K": np.full((1, 1), 1e-6)})
    _, folded, error = get_plotted_points(plots.phase_folded(idata, model=model)[0])
    assert np.std(folded / error) == pytest.approx(1, abs=0.1)

    fitted, rows = Fitted(idata, model, None, None), np.arange(len(t))
    folding = Folding(fitted, rows, find_additive_planets(fitted, rows))
    bins = folding.compute_bins(folding.fold_planet("keplerian_1"), 150, np.ones(len(t), bool))
    assert np.std(bins.residual / bins.error) == pytest.approx(1, abs=0.18)


def test_phase_folded_warns_of_aliases():
    with pm.Model():
        mu = ps.keplerian(T, period=pm.HalfNormal("period"), K=2, t_conj=0)
        ps.SpleafMvNormal("rv", mu=mu, t=T, noise=terms.Error(ERROR), observed=R)
        with pytest.warns(UserWarning) as caught:
            plots.phase_folded(as_trace({"period": np.linspace([5, 7], [5.01, 7.01], 10).T}))
    (diagnostic,) = get_diagnostics(caught, ps.Code.PERIOD_ALIASES)
    assert diagnostic.values["planet"] == "keplerian_1"


def test_covariance_shows_each_term_and_sum():
    star, idata = get_fitted_star()
    axes = plots.covariance(idata, model=star.model, rows=T > 20)
    expected = {
        "Error": lambda p: np.diag(ERROR**2),
        "Jitter": lambda p: np.diag(p["jitter"][INSTRUMENT] ** 2),
        "night": star.compute_calibration_matrix,
        "fast": lambda p: star.compute_kernel(p, dense.compute_lags(T), "fast"),
        "slow": lambda p: star.compute_kernel(p, dense.compute_lags(T), "slow"),
        "Sum": star.compute_covariance,
    }
    assert [ax.get_title() for ax in axes] == list(expected)
    rows = ORDER[T[ORDER] > 20]
    for ax, matrix in zip(axes, expected.values(), strict=True):
        assert_close(ax.images[0].get_array(), average_over_draws(matrix, idata)[rows][:, rows])


def test_residuals_and_autocorrelation_match_dense():
    star, idata = get_fitted_star()
    series, _, by_rows, by_time = plots.residuals(idata, model=star.model)
    z = average_over_draws(
        lambda p: compute_dense_whitened(star.compute_covariance(p), star.compute_residual(p)),
        idata,
    )[ORDER]
    assert_close(series.lines[0].get_data(), [T[ORDER], z])
    products = np.outer(z - z.mean(), z - z.mean()) / z.var()
    lags, values = by_rows.lines[0].get_data()
    assert_close(values, [np.diag(products, lag).mean() for lag in lags])
    i, j = np.triu_indices(N, 1)
    centres, values = by_time.lines[0].get_data()
    assert len(centres) > 4
    for centre, value in zip(centres, values, strict=True):
        start, stop = (T[ORDER][i] + centre * 10 ** (side / 6) for side in (-1, 1))
        inside = (T[ORDER][j] >= start) & (T[ORDER][j] < stop)
        assert_close(value, products[i, j][inside].mean())


def test_plots_support_spots_and_exposures():
    cases, light = [CASES["Spots"], CASES["Averaged"]], INSTRUMENT % 2 == 1
    with pm.Model():
        noise = terms.Jitter(pm.HalfNormal("jitter")) + sum(c.term(c.parameters) for c in cases)
        ps.SpleafMvNormal("rv", t=T, noise=noise, observed=R)
        idata = as_trace({"jitter": np.ones((1, 1))})
        with pytest.raises(ValueError, match="different series"):
            plots.data_and_model(idata)
        top, _ = plots.data_and_model(idata, rows=light)
        panels = plots.covariance(idata)
    spots, averaged = (case.term_matrix(case.parameters) for case in cases)
    C = np.eye(N) + spots + averaged
    assert_close(panels[-1].images[0].get_array(), C[ORDER][:, ORDER])
    # Rows of instrument 1 are instants, so they see the curve itself.
    curve = np.interp(T[light], *top.lines[0].get_data())
    assert_close(curve, ((spots + averaged) @ np.linalg.solve(C, R))[light])


def test_rows_selects_series_with_leaf_and_calibration():
    alpha, beta = np.array([1.5, -0.7, 0.3])[INSTRUMENT], np.array([0.8, 0, 1])[INSTRUMENT]
    velocities = INSTRUMENT == 0
    with pm.Model() as model:
        noise = terms.Error(ERROR) + terms.Leaf(ROWS, COLS, **LEAF)
        noise += terms.Calibration(ERROR, NIGHT)
        noise += terms.MultiSeries(terms.Matern52(sigma=1, rho=5), alpha, beta)
        mu = ps.Planet("b", t=T, period=11.5, K_scale=3).rv(T) * velocities
        ps.SpleafMvNormal("rv", mu=mu, t=T, noise=noise, observed=R)
        idata = sample_prior_trace(model)
        with pytest.raises(ValueError, match=r"'b' is in only \d+ of the 45 rows.*rows="):
            plots.data_and_model(idata)
        with pytest.raises(ValueError, match="different alpha or beta"):
            plots.data_and_model(idata, rows=~velocities)
        with pytest.raises(ValueError, match="no planet to fold"):
            plots.phase_folded(idata, rows=INSTRUMENT == 1)
        top, bottom = plots.data_and_model(idata, rows=velocities, t_range=(10, 50))

    side = (T, alpha, beta)
    K = dense.build_multiseries_matrix(
        lambda lag: dense.evaluate_matern52(lag, 1, 5), 0.5, side, side
    )
    others = (
        np.diag(ERROR**2)
        + dense.build_leaf_matrix(N, ROWS, COLS, **LEAF)
        + dense.build_calibration_matrix(ERROR, NIGHT)
    )

    def compute_curve(p):
        planet = compute_planet_velocity(p, "b", T) * velocities
        return planet + K @ np.linalg.solve(K + others, R - planet)

    expected_visible, mean = (
        velocities & (T >= 10) & (T <= 50),
        average_over_draws(compute_curve, idata),
    )
    variance = average_over_draws(lambda p: (compute_curve(p) - mean) ** 2, idata)
    variance += np.diag(dense.compute_conditional(K + others, K, K, R)[1])
    assert_close(
        get_band_values(top, T[expected_visible]),
        [mean[expected_visible], np.sqrt(variance[expected_visible])],
    )
    expected = np.array([T, R - mean, np.sqrt(np.diag(others))])
    assert_close(get_plotted_points(bottom), expected[:, expected_visible])


@pytest.mark.parametrize("plot", [plots.data_and_model, plots.phase_folded, plots.residuals])
def test_labels_are_plain_text_within_figure(plot):
    star, idata = get_fitted_star()
    names = np.array(["_old", r"$\nonsense{$", "Long" * 75 + "_2"])
    axes = plot(idata, model=star.model, instrument=names[INSTRUMENT])
    figure = axes[0].figure
    figure.canvas.draw()
    expected_visible = {*names[:2], "Long" * 5 + "…g" + "Long" * 4 + "_2"}
    assert expected_visible <= {text.get_text() for text in axes[0].get_legend().get_texts()}
    bounding_box = figure.get_tightbbox()
    assert (bounding_box.min >= 0).all() and (bounding_box.max <= figure.get_size_inches()).all()
    assert all(ax.get_ylabel() for ax in axes) and axes[-1].get_xlabel()


def test_downweighted_outlier_does_not_set_axis_limits():
    t, y, error = np.arange(30.0), np.cos(np.arange(30)), np.ones(30)
    y[7], error[7] = -5000, 3000
    with pm.Model() as model:
        mu = ps.keplerian(t, period=9, K=pm.Uniform("K", 0.9, 1), t_conj=0)
        ps.SpleafMvNormal("rv", mu=mu, t=t, noise=terms.Error(error), observed=y)
        idata = sample_prior_trace(model, (1, 2))
        for ax in (*plots.data_and_model(idata), *plots.phase_folded(idata)):
            low, high = ax.get_ylim()
            assert -4 < low < -1.5 and 1.5 < high < 4
            assert [line.get_marker() for line in ax.lines].count("v") == 1
        assert plots.covariance(idata)[0].images[0].get_clim() == (-1, 1)
        top, _ = plots.data_and_model(idata, planets=False)
        np.testing.assert_array_equal(top.lines[0].get_ydata(), 0)


def test_user_axes_are_used_and_invalid_input_creates_no_figure():
    star, idata = get_fitted_star()
    ax = plt.subplots()[1]
    with star.model:
        assert plots.phase_folded(idata, "keplerian_1", axes=ax)[0] is ax
        for options, message in [
            (dict(axes=ax), r"2 matplotlib axes, for \['b', 'keplerian_1'\]"),
            (dict(planet="c"), r"are \['b', 'keplerian_1'\]"),
            (dict(instrument=["a"]), "instrument has 1 rows"),
            (dict(rows=[True]), "rows must be"),
            (dict(rows=T < -1), "no row"),
        ]:
            with pytest.raises(ValueError, match=message):
                plots.phase_folded(idata, **options)
        with pytest.raises(ValueError, match="t_range"):
            plots.data_and_model(idata, t_range=(5, 1))
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    ("kernel", "count"),
    [(terms.Exponential(sigma=1, tau=0.01), 4000), (terms.SHO(sigma=1, period=1, Q=50), 16_000)],
)
def test_time_grid_resolves_oscillations_and_caps_decay_points(kernel, count):
    with pm.Model() as model:
        noise = terms.Error(ERROR) + kernel
        ps.SpleafMvNormal("y", pm.Normal("offset"), t=T, noise=noise, observed=R)
    fitted = Fitted(as_trace({"offset": np.zeros((1, 2))}), model, None, None)
    assert len(make_time_grid(fitted, [], 0, 1000)) == pytest.approx(count, rel=0.01)

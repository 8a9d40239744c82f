import io

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import constants, units
from scipy import stats
from support import get_diagnostics

import pymc_spleaf as ps
from posterior.test_posterior import as_trace, get_fitted_star, sample_prior_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
SHAPE = (4, 250)
Z = np.random.default_rng(8).normal(size=(8, *SHAPE))


def make_planet_draws(name="b", **draws):
    elements = dict(period=11.5859 + 2e-4 * Z[0], K=1.6 + 0.1 * Z[1], ecc=0, omega=0, t_conj=3)
    return {f"{name}_{key}": x + np.zeros(SHAPE) for key, x in (elements | draws).items()}


def test_unrounded_values_match_arviz():
    x = np.exp(Z[0])
    row = ps.summary(as_trace({"x": x}), digits=None, hdi_prob=0.9).loc["x"]
    ordered = np.sort(x, axis=None)
    low = np.argmin(ordered[900:] - ordered[:100])
    expected = {"mean": x.mean(), "sd": x.std(ddof=1)}
    expected |= {"hdi_5%": ordered[low], "hdi_95%": ordered[low + 900]}
    expected |= {"ess_bulk": az.ess(x), "r_hat": az.rhat(x), "mcse_mean": az.mcse(x)}
    np.testing.assert_allclose(row[list(expected)], np.hstack([*expected.values()]), rtol=1e-10)


def test_output_formats_keep_row_precision():
    z = (Z[2] - Z[2].mean()) / Z[2].std(ddof=1)
    draws = make_planet_draws(period=11.5859 + 2.1e-6 * z, t_conj=2455000.12345 + 3.2e-4 * z)
    table = ps.summary(as_trace(draws | {"tiny": 1e-20 * (5 + z), "wide": 12345 + 2345 * z}))
    assert all(dtype == np.float64 for dtype in table.dtypes)
    for text in (str(table), table.to_string(), table._repr_html_(), str(table[["mean", "sd"]])):
        for figure in ("11.5859000", "0.0000021", "2455000.12345", "0.00032", "12300", "2300"):
            assert figure in text
    for part in (table.T, table["mean"], table.loc["b_t_conj"]):
        assert "2455000.12345" in str(part)
    assert "2455000.12345,0.00032," in table.to_csv()
    saved = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    np.testing.assert_allclose(saved.loc["tiny", ["mean", "sd"]], [5e-20, 1e-20], rtol=1e-12)
    assert saved.loc["tiny", "ess_bulk"] == saved.loc["wide", "ess_bulk"]


def test_summary_handles_constant_and_nonfinite_variables():
    table = ps.summary(as_trace(make_planet_draws(t_conj=2455000.123456) | {"nan": Z[0] * np.nan}))
    assert list(table.loc["b_t_conj"][:4]) == [2455000.123456, 0, 2455000.123456, 2455000.123456]
    assert table.loc["b_t_conj"][4:].isna().all() and table.loc["nan"].isna().all()


@pytest.mark.parametrize(("centre", "start"), [(3.1, -np.pi), (-3.1, -np.pi), (6.2, 0)])
def test_angles_use_circular_statistics(centre, start):
    angle = centre + 0.2 * Z[2]
    wrapped = (angle - start) % (2 * np.pi) + start
    idata = as_trace(make_planet_draws(omega=wrapped) | {"phase": wrapped, "straight": angle})
    table = ps.summary(idata, circ_var_names="phase", digits=None)
    for name in ("b_omega", "phase"):
        assert table.loc[name, "mean"] == pytest.approx(
            stats.circmean(wrapped, start + 2 * np.pi, start)
        )
        assert table.loc[name, "sd"] == pytest.approx(stats.circstd(wrapped))
        np.testing.assert_allclose(table.loc[name][2:], table.loc["straight"][2:], rtol=1e-6)


def test_conjunctions_are_unwrapped_to_one_cycle():
    period = 11.5 + 0.05 * Z[0]
    straight = 100 + period / 2 + 0.3 * Z[2] - 0.1
    wrapped = np.where(straight > 100 + period / 2, straight - period, straight)
    idata = as_trace(make_planet_draws(period=period, t_conj=wrapped) | {"straight": straight})
    table = ps.summary(idata, digits=None)
    assert wrapped.std() > 4
    np.testing.assert_allclose(table.loc["b_t_conj"], table.loc["straight"], rtol=1e-6)


def test_chains_at_opposite_angles_are_not_converged():
    omega = np.array([[0], [0], [np.pi], [np.pi]]) + 0.1 * Z[2]
    assert ps.summary(as_trace(make_planet_draws(omega=omega))).loc["b_omega", "r_hat"] > 1.3


def test_summary_has_default_rows_and_labels():
    table = ps.summary(sample_prior_trace(get_fitted_star()[0].model, (2, 50)))
    rows = [name for name in table.index if name.startswith("b_") and name != "b_K_upper"]
    assert rows == [*make_planet_draws(), "b_t_peri"]
    posterior = xr.Dataset({"x": (("site", "chain", "draw"), Z[:2] + np.array([[[0]], [[9]]]))})
    table = ps.summary(as_trace(posterior.assign_coords(site=["Keck/HIRES", "APF"])))
    assert table["mean"].round().to_dict() == {"x[Keck/HIRES]": 0, "x[APF]": 9}


@pytest.mark.parametrize(
    ("others", "code", "expected"),
    [
        (
            make_planet_draws("c", period=27.6 + 0.01 * Z[3] + [[0], [0], [0], [2.2]]),
            ps.Code.PERIOD_ALIASES,
            ("c", 4),
        ),
        (
            make_planet_draws("c", period=27.6 + 0.01 * Z[3] + 2.2 * (Z[4] > 1)),
            ps.Code.PERIOD_ALIASES,
            ("c", 2),
        ),
        (make_planet_draws("c", period=11.59 + 1e-4 * Z[3]), ps.Code.SHARED_PERIOD, ("b", "c")),
        (
            make_planet_draws("c", period=900 + 90 * Z[3])
            | make_planet_draws("d", period=990 + 90 * Z[4]),
            ps.Code.SHARED_PERIOD,
            ("c", "d"),
        ),
    ],
)
def test_period_warnings_name_planet(others, code, expected):
    with pytest.warns(UserWarning) as caught:
        ps.summary(as_trace(make_planet_draws() | others), var_names="b_K")
    assert len(caught) == 1
    (diagnostic,) = get_diagnostics(caught, code)
    if code == ps.Code.PERIOD_ALIASES:  # one period per chain, or per mode within the chains
        assert (diagnostic.values["planet"], len(diagnostic.values["periods"])) == expected
    else:
        assert tuple(diagnostic.values["planets"]) == expected


def test_single_broad_mode_does_not_warn():
    rng = np.random.default_rng(1)
    skewed, heavy = 3000 * rng.lognormal(0, 0.7, SHAPE), 30 + 0.01 * rng.standard_t(1.5, SHAPE)
    draws = (
        make_planet_draws(period=4.0)
        | make_planet_draws("c", period=skewed)
        | make_planet_draws("d", period=heavy)
    )
    assert len(ps.summary(as_trace(draws))) == 15


@pytest.mark.parametrize("mass", [1 * units.M_earth, 8 * units.M_jup, 0.6 * units.M_sun])
def test_mass_and_axis_invert_two_body_problem(mass):
    star, a, ecc = 0.8 * units.M_sun, 0.7 * units.au, 0.4
    period = 2 * np.pi * np.sqrt(a**3 / (constants.G * (star + mass)))
    K = 2 * np.pi * a * mass / (star + mass) / period / np.sqrt(1 - ecc**2)
    draws = make_planet_draws(period=period.to_value("d"), K=K.to_value("m/s"), ecc=ecc)
    idata = as_trace(draws | {"star": np.full(SHAPE, 0.8)})
    for stellar_mass in (0.8, (0.8, 0), "star", star.to("kg")):
        table = ps.summary(idata, var_names="b_K", stellar_mass=stellar_mass)
        assert list(table.index) == ["b_K", "b_msini_earth", "b_a_au"]
        np.testing.assert_allclose(table["mean"][1:], [mass.to_value("M_earth"), 0.7], rtol=1e-9)


def test_negative_K_gives_negative_mass():
    up, down = (
        ps.summary(as_trace(make_planet_draws(K=sign * (0.2 + Z[1]))), stellar_mass=1, digits=None)[
            "mean"
        ]
        for sign in (1, -1)
    )
    assert (down["b_msini_earth"], down["b_a_au"]) == (-up["b_msini_earth"], up["b_a_au"])
    # The Earth moves the Sun by 0.0895 m/s.
    per_K = (11.5859 / 365.25) ** (1 / 3) / 0.0895
    assert up["b_msini_earth"] == pytest.approx(per_K * up["b_K"], rel=2e-3)


def test_stellar_mass_uncertainty_is_propagated():
    table = ps.summary(
        as_trace(make_planet_draws(period=10, K=2)), stellar_mass=(1, 0.03), digits=None
    )
    relative = (table["sd"] / table["mean"])[["b_msini_earth", "b_a_au"]]
    np.testing.assert_allclose(relative, [0.02, 0.01], rtol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(var_names=["c_K"]), r"no \['c_K'\]; it has \['b_period'"),
        (dict(var_names=[]), "No variable"),
        (dict(circ_var_names="phi"), "phi"),
        (dict(stellar_mass=-1), "stellar_mass"),
        (dict(stellar_mass=0), "positive"),
        (dict(stellar_mass=(1, 2, 3)), "pair"),
        (dict(stellar_mass="M"), "'M' is not one of"),
        (dict(hdi_prob=94), "between 0 and 1"),
        (dict(digits=0), "digits"),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(ValueError, match=message):
        ps.summary(as_trace(make_planet_draws()), **options)


def test_stellar_mass_and_sd_accept_units():
    idata, sun = as_trace(make_planet_draws(period=10, K=2)), units.solMass
    expected = ps.summary(idata, stellar_mass=(0.8, 0.03), digits=None).to_numpy()
    for pair in ((0.8 * sun, (0.03 * sun).to("kg")), [0.8 * sun, 0.03], [0.8, 0.03] * sun):
        table = ps.summary(idata, stellar_mass=pair, digits=None)
        np.testing.assert_allclose(table.to_numpy()[:, :4], expected[:, :4], rtol=1e-12)
    with pytest.raises(ValueError, match="stellar_mass must be a mass"):
        ps.summary(idata, stellar_mass=(0.8 * sun, 0.03 * units.m))


def test_tail_ess_uses_5_and_95_percent_quantiles():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    draws[:, 100:112] += 5  # a long stay in one tail
    tails = [az.ess(draws, method="quantile", prob=prob) for prob in (0.05, 0.95)]
    with az.rc_context({"stats.ci_prob": 0.5}):
        table = ps.summary(as_trace({"x": draws}), digits=None)
    assert table.at["x", "ess_tail"] == pytest.approx(min(tails), rel=1e-9)

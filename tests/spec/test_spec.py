"""The model as data: its priors, its variants and its settings."""

import inspect
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from ops.test_back_ends import run_python

import pymc_spleaf as ps
from pymc_spleaf._base.formatting import format_near_limit
from pymc_spleaf.cli.parser import build_parser
from pymc_spleaf.model import priors
from pymc_spleaf.model.build import build_model
from pymc_spleaf.model.planets import parse_user_planets
from pymc_spleaf.model.settings import DETECT, OPTIONS, SEARCH, Settings
from pymc_spleaf.model.variables import get_pymc_distribution
from pymc_spleaf.observations.rv.presets import build_delisle2020_spec
from pymc_spleaf.posterior.graph import PYTHON


@pytest.mark.parametrize(
    "prior",
    [
        priors.Normal(0.3, 2),
        priors.TruncatedNormal(0.3, 0.2, 0, 1),
        priors.HalfNormal(2),
        priors.LogNormal(0.5, 0.1),
        priors.Exponential(3),
        priors.Beta(0.867, 3.03),
        priors.PowerLaws(-16, -2, -1, 11, 1.5),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_prior_density_matches_pymc(prior):
    family, arguments = get_pymc_distribution([prior])
    x = np.array([0.05, 0.2, 0.5, 0.9])
    expected = pm.logp(family.dist(**arguments), x).eval(mode=PYTHON)
    np.testing.assert_allclose(np.diff(prior.compute_log_density(x)), np.diff(expected))


def test_with_priors_returns_modified_copy():
    data = ps.read_rv(ps.simulate_star(nights=20, years=1).assign(instrument="x"))
    spec = build_delisle2020_spec(data, "diag", planets=parse_user_planets(None, [5.0], data))
    changes = {"jitter[x]": priors.Exponential(2), "b_ecc": priors.Beta(5, 2)}
    variant = spec.with_priors(changes)
    assert variant.priors == spec.priors | changes != spec.priors
    model = build_model(variant).model
    assert pm.logp(model["jitter"], [1.0]).eval(mode=PYTHON) == pytest.approx(-np.log(2) - 0.5)
    assert pm.logp(model["b_ecc"], 0.5).eval(mode=PYTHON) == pytest.approx(np.log(30 / 32))
    assert not build_model(replace(spec, planets=())).planets
    with pytest.raises(ValueError, match="no parameter 'jiter'"):
        spec.with_priors({"jiter": changes["jitter[x]"]})


@pytest.mark.parametrize(
    ("function", "methods"),
    [("detect", {DETECT}), ("search", {SEARCH}), ("fit", {DETECT, SEARCH})],
)
def test_options_match_arguments_and_cli(function, methods):
    names = {name for name, option in OPTIONS.items() if methods & set(option.methods)}
    arguments = inspect.signature(getattr(ps, function)).parameters
    flags = vars(build_parser().parse_args([function, "star.rdb"]))
    assert arguments.keys() & OPTIONS.keys() == flags.keys() & OPTIONS.keys() == names
    for name in names - {
        "noise",
        "trend",
        "min_period",
    }:  # each method has its own default for these
        assert arguments[name].default in (None, getattr(Settings, name))


def test_spec_does_not_import_pymc():
    code = "import sys, pymc_spleaf.observations.rv.presets; print('pymc' in sys.modules)"
    assert run_python(code).strip() == "False"


@pytest.mark.parametrize(
    ("value", "limit", "decimals", "text"),
    [
        (399.6, 400, 0, "399.6"),
        (312.4, 400, 0, "312"),
        (1.01004, 1.01, 3, "1.01004"),
        (0.8996, 0.9, 3, "0.8996"),
        (0.9, 0.9, 3, "0.900"),
    ],
)
def test_format_near_limit_distinguishes_value(value, limit, decimals, text):
    assert format_near_limit(value, limit, decimals) == text


def test_power_law_description_includes_break_point():
    from_limits = priors.PowerLaws.from_limits
    assert from_limits(10, 1e5).description == "LogUniform(10, 1e+05)"
    assert (
        from_limits(10, 1e5, knee=30, slope=1).description
        == "log-uniform from 10 to 30, then as x^-2"
    )

"""An incompatible nutpie, and initial points with a non-finite density."""

import dataclasses

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf._base.groups import get_group
from pymc_spleaf.inference import nutpie_adapter

SHORT = dict(draws=30, tune=30, chains=1, cores=1, random_seed=0, progressbar=False)


@pytest.fixture
def model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


@pytest.fixture
def cleared_compatibility_cache():
    nutpie_adapter.check_nutpie_compatibility.cache_clear()
    yield
    nutpie_adapter.check_nutpie_compatibility.cache_clear()


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_installed_nutpie_passes_self_test(model, cleared_compatibility_cache, precision):
    with model, pytensor.config.change_flags(floatX=precision):
        assert nutpie_adapter.check_nutpie_compatibility() is None
    assert list(model.named_vars) == ["x"]


def add_required_field(original):
    """A release whose models need something that only its own compiler gives them."""

    @dataclasses.dataclass(frozen=True)
    class Changed(original):
        scale: float = 1.0

        def _make_model(self, init_mean):
            return super()._make_model(self.scale * init_mean)

    return Changed


def reverse_variable_order(original):
    """A release that reads the variables' names otherwise, and so mislabels the draws."""

    class Changed(original):
        def _make_model(self, init_mean):
            if self.logp_func is None:
                self.shape_info[0].reverse()
            return super()._make_model(init_mean)

    return Changed


@pytest.mark.parametrize("change", [add_required_field, reverse_variable_order])
def test_incompatible_nutpie_falls_back_to_pymc(
    model, cleared_compatibility_cache, monkeypatch, change
):
    changed = change(nutpie.compile_pymc.CompiledPyMCModel)
    monkeypatch.setattr(nutpie.compile_pymc, "CompiledPyMCModel", changed)
    with pytest.warns(UserWarning) as caught:
        idata = ps.sample(model, **SHORT)
    (diagnostic,) = get_diagnostics(caught, ps.Code.COMPILATION_REQUIRED)
    assert diagnostic.values["reason"] == nutpie_adapter.check_nutpie_compatibility()
    x = get_group(idata, "posterior")["x"]
    assert x.shape == (1, 30)
    np.testing.assert_allclose(
        get_group(idata, "sample_stats")["logp"], pm.logp(model["x"], x.values).eval()
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("sampler", "extend", "message"),
    [
        ("nutpie", lambda x: pm.HalfNormal("y", 1 + x**2, observed=-1.0), "density of y is not"),
        ("pymc", lambda x: pm.HalfNormal("y", 1 + x**2, observed=-1.0), "density of y is not"),
        ("nutpie", lambda x: pm.Potential("wall", pm.math.log(x - 50)), "density of wall is not"),
        ("nutpie", lambda x: pm.Potential("thin", pm.math.log(1e-20 - x**2)), "thin .* next to"),
        (
            "nutpie",
            lambda x: pm.Potential("cusp", pm.math.sqrt(x + abs(x) - 2 * pm.math.maximum(x, 0))),
            "respect to x is not",
        ),
    ],
    ids=["data", "data in pymc", "potential", "jitter", "gradient"],
)
def test_nonfinite_initial_point_error_names_variable(model, sampler, extend, message):
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("unrelated")
        extend(model["x"])
        with pytest.raises(ValueError, match=message) as caught:
            ps.sample(nuts_sampler=sampler, **SHORT)
    assert "unrelated" not in str(caught.value)

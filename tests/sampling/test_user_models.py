"""The warnings and errors of `sample` and the posterior functions for user-defined models."""

import re
import warnings

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, special
from support import get_diagnostics

import pymc_spleaf as ps
from pymc_spleaf import terms
from pymc_spleaf.inference.density import Density
from pymc_spleaf.ops._assembly import Untraceable
from pymc_spleaf.ops._lowering import FORMULAS
from pymc_spleaf.ops._whole import compile_programs
from pymc_spleaf.posterior.graph import PYTHON

SHORT = dict(draws=20, tune=50, chains=2, cores=1, random_seed=1, progressbar=False)


def test_lowered_formulas_match_pytensor():
    x, points = pt.tensor(shape=(6,)), np.array([1e-9, 0.2, 0.7, 1 - 1e-12, -0.4, -30])
    others = {"mod": (0.27,), "clip": (0.0, 0.5)}
    names = [kind.__name__.lower() for kind in FORMULAS]
    functions = [getattr(pt, name)(x, *map(np.float64, others.get(name, ()))) for name in names]
    (program,) = compile_programs(x, [functions])
    with np.errstate(invalid="ignore"):
        for function, values in zip(functions, program(points), strict=True):
            np.testing.assert_allclose(values, function.eval({x: points}, mode=PYTHON), rtol=1e-13)


def test_unsupported_deterministic_needs_no_compiler_and_short_chains_warn():
    with pm.Model(coords={"side": ["l", "r"]}):
        x = pm.Uniform("x", 10, 40, dims="side")
        pm.Deterministic("bessel", pt.i0(x), dims="side")
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = ps.sample(**SHORT).posterior
    assert get_diagnostics(caught, ps.Code.NOT_CONVERGED)
    assert not get_diagnostics(caught, ps.Code.COMPILATION_REQUIRED)
    np.testing.assert_allclose(posterior["bessel"], special.i0(posterior["x"].values))
    assert posterior["bessel"].dims == posterior["x"].dims


def test_compilation_warning_names_operation(monkeypatch):
    def raise_interrupted(**_):
        raise InterruptedError

    monkeypatch.setattr(pm, "sample", raise_interrupted)
    with pm.Model():
        pm.Potential("bessel", pt.i0(pm.Normal("x")))
        with pytest.warns(UserWarning) as caught, pytest.raises(InterruptedError):
            ps.sample(**SHORT)
    (diagnostic,) = get_diagnostics(caught, ps.Code.COMPILATION_REQUIRED)
    assert re.search("(?i)i[01]", diagnostic.values["reason"])


def test_sparse_product_is_untraceable():
    with pm.Model() as model:
        matrix = pytensor.sparse.as_sparse_variable(sparse.eye(3, format="csr"))
        mu = pytensor.sparse.structured_dot(matrix, pm.Normal("x", shape=(3, 1)))
        pm.Normal("y", mu[:, 0], observed=np.zeros(3))
    with pytest.raises(Untraceable, match="sparse"):
        Density(model, {})


def test_positional_draws_raises_type_error():
    with pm.Model(), pytest.raises(TypeError, match="sample\\(draws=500\\)"):
        ps.sample(500)


@pytest.mark.filterwarnings("ignore:The chains", "error:The model must be compiled")
def test_summary_keeps_user_variables_and_predict_warns_of_omissions():
    t = np.linspace(0, 30, 20)
    with pm.Model():
        b = ps.Planet("b", t=t, period=7.0, ecc=pm.Beta.dist(0.867, 3.03))
        pm.Deterministic("b_ecc_squared", b.ecc**2)
        K = pm.HalfNormal("b_amplitudes", shape=2)
        mu = b.rv(t) + ps.keplerian(t[:, None], period=[3.0, 5.0], K=K, t_conj=0).sum(1)
        ps.SpleafMvNormal("rv", mu, t=t, noise=terms.Error(np.ones(20)), observed=np.sin(t))
        idata = ps.sample(**SHORT)
        labels = set(ps.summary(idata).index)
        assert {"b_ecc_squared", "b_amplitudes[1]"} < labels and "b_ecc_plane[0]" not in labels
        with pytest.warns(UserWarning) as caught:
            ps.predict(idata, t, draws=2)
    assert get_diagnostics(caught, ps.Code.OMITTED_COMPONENT)

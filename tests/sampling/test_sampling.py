"""Options and Ctrl-C, through the real samplers, on a model that compiles at once."""

import functools
import os
import signal
import sys
import threading
import time
import traceback

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest

import pymc_spleaf as ps
from pymc_spleaf._base.groups import get_group
from pymc_spleaf._base.interrupts import defer_interrupts, propagate_interrupts
from pymc_spleaf.inference import nuts
from pymc_spleaf.inference import options as sampler_options

SHORT = dict(draws=30, tune=30, chains=2, cores=1, random_seed=0, progressbar=False)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("x", shape=3)
    return model


@pytest.fixture(scope="module")
def compiled_model(model):
    return nutpie.compile_pymc_model(model)


@pytest.fixture
def nutpie_calls(compiled_model, monkeypatch):
    import nutpie

    calls, original = [], nutpie.sample

    @functools.wraps(original)
    def record_call(model, **settings):
        calls.append(settings)
        return original(model, **settings)

    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda *_, **__: compiled_model)
    monkeypatch.setattr(nutpie, "sample", record_call)
    return calls


def sample_model(model, stored=None, **options):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return nuts.sample_posterior(
            model, {}, sampler_options.resolve_options(SHORT | options, stored)
        )


@pytest.mark.parametrize(
    "spelling",
    [
        dict(max_treedepth=1, nuts=dict(max_energy_error=500.0)),
        dict(nuts=dict(max_treedepth=1, max_energy_error=500.0)),
        dict(nuts_sampler_kwargs=dict(maxdepth=1, max_energy_error=500.0)),
    ],
)
def test_nutpie_receives_options(model, nutpie_calls, spelling):
    stored = dict(nuts=dict(target_accept=0.7, maxdepth=5, check_turning=True))
    idata = sample_model(model, stored, target_accept=0.95, **spelling)
    expected = dict(cores=1, target_accept=0.95, max_energy_error=500.0, check_turning=True)
    assert expected.items() <= nutpie_calls[-1].items()
    assert get_group(idata, "sample_stats")["depth"].max() == 1


def test_pymc_sampler_receives_options(model):
    options = dict(max_treedepth=1, nuts_sampler_kwargs=dict(adapt_step_size=False))
    statistics = get_group(sample_model(model, nuts_sampler="pymc", **options), "sample_stats")
    assert statistics["tree_depth"].max() == 1
    np.testing.assert_allclose(statistics["step_size"], 0.25 / 3**0.25)


@pytest.mark.filterwarnings("ignore:cores has no effect")
@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_jax_samplers_receive_options(model, sampler, monkeypatch):
    pytest.importorskip(sampler)
    import pymc.sampling.jax

    received = {}
    monkeypatch.setattr(
        pymc.sampling.jax, "sample_jax_nuts", lambda **given: received.update(given)
    )
    monkeypatch.setattr(nuts, "select_finished_draws", lambda idata: idata)
    with pytest.raises(KeyboardInterrupt):  # there are no draws
        sample_model(
            model, nuts_sampler=sampler, max_treedepth=3, nuts=dict(chain_method="vectorized")
        )
    name = {"numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}[sampler]
    assert received["nuts_kwargs"] == {name: 3} and received["chain_method"] == "vectorized"
    assert received["target_accept"] == 0.9
    with pytest.raises(ValueError, match="no option 'depth'"):
        sampler_options.resolve_options(dict(nuts_sampler=sampler, nuts=dict(depth=3)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(max_treedepth=0), "max_treedepth must be"),
        (dict(target_accept=0.8, nuts=dict(target_accept=0.9)), "given twice"),
        (dict(nuts_sampler="pymc", nuts=dict(mindepth=2)), "no option 'mindepth'"),
        (dict(nuts_sampler="nutpie", nuts=dict(Emax=2)), "nutpie rejects.*Emax"),
        (dict(nuts_sampler="nutpie", nuts=dict(seed=2)), "set by pm.sample"),
        (dict(nuts_sampler="nutpie", init="adapt_diag"), "would ignore init"),
    ],
)
def test_invalid_options_raise_before_reading_data(options, message):
    with pytest.raises(ValueError, match=message):
        ps.fit("absent.rdb", **options)


def test_pymc_only_option_selects_pymc_sampler():
    assert sampler_options.resolve_options(dict(init="adapt_diag"))["nuts_sampler"] == "pymc"
    assert sampler_options.resolve_options(dict(init="auto"))["nuts_sampler"] == "nutpie"


def test_sigint_in_nutpie_keeps_finished_draws(model, nutpie_calls):
    main = threading.main_thread().ident

    def send_sigint():
        for _ in range(2000):
            time.sleep(0.01)
            if any(f.name == "wait" for f in traceback.extract_stack(sys._current_frames()[main])):
                break
        time.sleep(0.3)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Timer(0.05, send_sigint).start()
    with pytest.raises(nuts.SamplingInterrupted) as caught:
        sample_model(model, draws=3_000_000)
    x = get_group(caught.value.idata, "posterior")["x"]
    assert 0 < x.sizes["draw"] < 3_000_000 and np.isfinite(x).all()


@pytest.mark.parametrize(("draw", "expected_shape"), [(10, None), (39, (1, 10, 3))])
def test_sigint_in_pymc_sampler_skips_remaining_chains(model, draw, expected_shape):
    chains = set()

    def send_sigint(trace, **_):
        chains.add(trace.chain)
        if len(trace) == draw + 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        sample_model(model, callback=send_sigint)
    idata = getattr(caught.value, "idata", None)
    assert chains == {0} and (idata and get_group(idata, "posterior")["x"].shape) == expected_shape


def test_ignored_interrupt_is_raised_again(capfd):
    class Callback:
        def __del__(self):  # as in a compiler's callback, Python ignores the exception
            signal.raise_signal(signal.SIGINT)

    steps = 0
    with pytest.raises(KeyboardInterrupt), propagate_interrupts():
        Callback()
        while steps < 1000:
            steps += 1
            time.sleep(0.01)
    assert 0 < steps < 1000 and not capfd.readouterr().err


def test_wrapped_interrupt_raises_keyboard_interrupt():
    with pytest.raises(KeyboardInterrupt), propagate_interrupts():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise RuntimeError("the compiler failed") from None


def test_uninterrupted_defers_interrupt():
    done = False
    with pytest.raises(KeyboardInterrupt), defer_interrupts():
        signal.raise_signal(signal.SIGINT)
        done = True
    assert done

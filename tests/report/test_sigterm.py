"""SIGTERM, which batch schedulers send, is handled like Ctrl-C."""

import signal
import time

import pytest

from pymc_spleaf._base.interrupts import defer_interrupts, propagate_interrupts
from pymc_spleaf.cli import inputs, main


def raise_sigterm():
    assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL, "this would end pytest"
    signal.raise_signal(signal.SIGTERM)


def test_sigterm_is_deferred_during_write():
    steps = []
    with pytest.raises(KeyboardInterrupt), defer_interrupts():
        raise_sigterm()
        steps.append("finished")
    assert steps and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_sigterm_is_reraised_when_sigint_is_ignored():
    steps = []
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with pytest.raises(KeyboardInterrupt), propagate_interrupts():
            with pytest.raises(KeyboardInterrupt):
                raise_sigterm()
            time.sleep(0.7)
            steps.append("continued")
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert not steps


def test_existing_sigterm_handler_is_preserved():
    calls = []
    signal.signal(signal.SIGTERM, lambda *_: calls.append(1))
    try:
        with propagate_interrupts():
            raise_sigterm()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert calls == [1]


def test_sigterm_exits_command_with_one_line(monkeypatch, capsys):
    monkeypatch.setattr(inputs, "read_rv", lambda *_, **__: raise_sigterm())
    assert main(["search", "star.csv"]) == 130
    assert capsys.readouterr().err == "pymc-spleaf: interrupted: nothing was saved.\n"
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL

"""Reliable delivery of Ctrl-C, which samplers catch and compiler callbacks discard.

These context managers treat SIGTERM, which a batch system sends before killing a job, as Ctrl-C.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

REPEAT_INTERVAL_SECONDS = 0.5


def _has_default_handler(signal_number: signal.Signals) -> bool:
    """Return whether the signal has Python's default handler. A custom one is never replaced."""
    handler = signal.getsignal(signal_number)
    if handler is signal.default_int_handler:
        return True
    return signal_number == signal.SIGTERM and handler is signal.SIG_DFL


@contextmanager
def _install_handler(handler: Callable[[int, FrameType | None], Any]) -> Iterator[None]:
    """Handle SIGINT and SIGTERM with `handler`. Does nothing outside the main thread."""
    previous_handlers = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for signal_number in filter(_has_default_handler, (signal.SIGINT, signal.SIGTERM)):
                previous_handlers[signal_number] = signal.signal(signal_number, handler)
        yield
    finally:
        for signal_number, previous_handler in previous_handlers.items():
            signal.signal(signal_number, previous_handler)


@contextmanager
def interrupt_on_sigterm() -> Iterator[None]:
    """Within the block SIGTERM raises KeyboardInterrupt, so that the work so far can be saved."""
    with _install_handler(signal.default_int_handler):
        yield


@contextmanager
def defer_interrupts() -> Iterator[None]:
    """Defer KeyboardInterrupt until the block exits."""
    interrupts = []
    with _install_handler(lambda *_: interrupts.append(True)):
        yield
    if interrupts:
        raise KeyboardInterrupt


@contextmanager
def propagate_interrupts(
    handles_interrupt: Callable[[FrameType | None], bool] = lambda _: False,
) -> Iterator[threading.Event]:
    """Raise KeyboardInterrupt after Ctrl-C, even if the code in the block catches it.

    The interrupt is repeated until the block exits, unless `handles_interrupt(frame)` is true,
    meaning that the interrupted code terminates by itself. Yields an event that Ctrl-C sets.
    """
    interrupted, acknowledged, previous_hook = (
        threading.Event(),
        threading.Event(),
        sys.unraisablehook,
    )
    has_exited = False
    received_signal = signal.SIGINT

    def repeat_interrupt() -> None:
        # Repeat the received signal, since a background job ignores SIGINT.
        while not acknowledged.wait(REPEAT_INTERVAL_SECONDS):
            _thread.interrupt_main(received_signal)

    def filter_unraisable(unraisable: Any) -> None:
        if unraisable.exc_type is not KeyboardInterrupt:
            previous_hook(unraisable)

    repeater = threading.Thread(target=repeat_interrupt, daemon=True)

    def handle_signal(signal_number: int, frame: FrameType | None) -> None:
        nonlocal received_signal
        received_signal = signal.Signals(signal_number)
        is_first = not interrupted.is_set()
        interrupted.set()
        if has_exited:
            return
        if handles_interrupt(frame):
            acknowledged.set()
        if is_first:
            sys.unraisablehook = filter_unraisable
            repeater.start()
        raise KeyboardInterrupt

    with _install_handler(handle_signal):
        try:
            yield interrupted
        except Exception:  # for example from a compiler that was also interrupted
            if not interrupted.is_set():
                raise
        finally:
            has_exited = True
            acknowledged.set()
            if repeater.ident is not None:
                repeater.join()
                sys.unraisablehook = previous_hook
    if interrupted.is_set():
        raise KeyboardInterrupt

"""The executor for local parallel work.

Workers are new interpreters. A fork could deadlock once JAX or any other thread has run, and
`multiprocessing`'s own spawn would run a user's script again, which loky's does not.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

SINGLE_THREADED = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def can_start_processes() -> bool:
    """Return False in a daemon process, such as a worker of `multiprocessing.Pool`."""
    return not multiprocessing.current_process().daemon


def _exit_with_parent(parent_pipe: Connection) -> None:
    with suppress(EOFError, OSError):
        parent_pipe.recv_bytes()  # nothing is sent: it returns when the parent's end closes
    os.kill(os.getpid(), signal.SIGTERM)


def _initialize_worker(parent_pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, args=(parent_pipe,), daemon=True).start()


@contextmanager
def open_executor(worker_count: int) -> Iterator[Executor | None]:
    """Yield a process pool, or None if the work must stay in this process.

    The workers end with the block, or with this process if it is killed.
    """
    if worker_count < 2 or not can_start_processes():
        yield None
        return
    import loky

    worker_end, parent_end = multiprocessing.Pipe(duplex=False)
    with worker_end, parent_end:
        executor = None
        try:
            with suppress(OSError):  # no semaphores or no more processes, as in some containers
                executor = loky.ProcessPoolExecutor(
                    worker_count,
                    initializer=_initialize_worker,
                    initargs=(worker_end,),
                    env=SINGLE_THREADED,
                )
            yield executor
        finally:
            if executor is not None:
                executor.shutdown(kill_workers=True)


def submit_job[T](executor: Executor | None, job: Callable[[], T]) -> Callable[[], T]:
    """Start `job` in a worker, and return a function that waits for its result.

    That function runs the job in this process if there is no executor, or if the job could not be
    pickled, raised or lost its worker. So results and errors do not depend on the worker count.
    """
    future: Future[T] | None = None
    if executor is not None:
        with suppress(RuntimeError, OSError):  # the pool is broken, or cannot start a process
            future = executor.submit(job)

    def get_result() -> T:
        return job() if future is None or future.exception() else future.result()

    return get_result

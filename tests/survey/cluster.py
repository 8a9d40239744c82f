"""A Dask scheduler and its workers, each a process on loopback; and simulated stars for them."""

import gc
import json
import logging
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

TIMEOUT_SECONDS = 300  # seconds; a loaded machine is slow
FAST_OPTIONS = {"noise": "diag", "min_period": 2, "effort": 0.01, "progressbar": False}


def make_star_csv(seed, period=None, rows=10, span=30, prefix=""):
    rng = np.random.default_rng(seed)
    t = 58_000 + np.sort(rng.choice(span, rows, replace=False) + rng.uniform(0, 0.3, rows))
    rv = rng.normal(size=rows) + (20 * np.sin(2 * np.pi * t / period) if period else 0)
    lines = [f"{prefix}{time:.4f},{value:.2f},1.0\n" for time, value in zip(t, rv, strict=True)]
    return "".join(lines if prefix else ["bjd,rv,rv_err\n", *lines])


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def has_exited(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def start_cluster(directory, workers):
    """Yield a client, and a function that starts the CLI and returns its process."""
    from distributed import Client

    command = [sys.executable, __file__, str(directory), str(workers)]
    root = str(Path(__file__).parents[2])
    env = os.environ | {"PYTHONPATH": os.pathsep.join([root, str(Path(__file__).parents[1])])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=env, **pipes) as parent:

        def start_command(*arguments):
            print(json.dumps([os.getcwd(), arguments]), file=parent.stdin, flush=True)
            return psutil.Process(int(parent.stdout.readline()))

        try:
            address = parent.stdout.readline().strip()
            assert address.startswith("tcp://127.0.0.1:")
            with Client(address, timeout=TIMEOUT_SECONDS, set_as_default=False) as client:
                client.wait_for_workers(workers, TIMEOUT_SECONDS)
                yield client, start_command
        finally:
            for process in psutil.Process(parent.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    process.kill()


def _run_node(directory, address, pipe):
    import asyncio

    import dask
    from distributed import Scheduler, Worker

    async def run_server():
        server_options = {
            "host": "127.0.0.1",
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
        }
        if address is None:
            server = await Scheduler(port=0, **server_options)
            pipe.send(server.address)
        else:
            server = await Worker(address, nthreads=1, memory_limit="8GB", **server_options)
        await server.finished()

    os.chdir(directory)  # where the client's relative paths do not resolve
    logging.disable(logging.ERROR)
    dask_config = {"worker.profile.enabled": False, "admin.tick.interval": "1s"}
    dask.config.set({f"distributed.{name}": value for name, value in dask_config.items()})
    dask.config.set({"temporary-directory": directory})
    threading.Thread(target=asyncio.run, args=[run_server()], daemon=True).start()
    multiprocessing.parent_process().join()


def _run_command(directory, arguments):
    os.chdir(directory)
    sys.exit(main(arguments))


if __name__ == "__main__":
    # They are forked, so that the modules are imported only once.
    import distributed  # noqa: F401

    from pymc_spleaf.cli import main

    def fork_process(function, *arguments):
        process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
        process.start()
        return process.pid

    parent_pipe, child_pipe = multiprocessing.Pipe()
    gc.freeze()
    fork_process(_run_node, sys.argv[1], None, child_pipe)
    print(scheduler := parent_pipe.recv(), flush=True)
    for _ in range(int(sys.argv[2])):
        fork_process(_run_node, sys.argv[1], scheduler, None)
    for line in sys.stdin:
        print(fork_process(_run_command, *json.loads(line)), flush=True)
    os._exit(0)  # its children exit with it

"""Worker processes and threads: what they return, and what is left when one is killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import psutil
import pytest
from search.test_search import ORBIT, simulate_table

import pymc_spleaf as ps
from pymc_spleaf._base.executor import open_executor, submit_job

TIMEOUT_SECONDS = 120


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def run_script(code, directory, **environment):
    """Run `code` as a file with no `__main__` guard, as users write their scripts."""
    (directory / "script.py").write_text(code)
    completed = subprocess.run(
        [sys.executable, "script.py"],
        cwd=directory,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=TIMEOUT_SECONDS,
    )
    assert completed.returncode == 0, completed.stderr
    return completed.stdout


def test_job_runs_in_worker_only_with_several_workers():
    for worker_count, expected_in_parent in ((1, True), (2, False)):
        with open_executor(worker_count) as executor:
            assert (submit_job(executor, os.getpid)() == os.getpid()) is expected_in_parent


def test_job_that_fails_in_worker_runs_in_parent():
    parent_pid, unpicklable = os.getpid(), threading.Lock()
    with open_executor(2) as executor:
        assert submit_job(executor, lambda: unpicklable and os.getpid())() == parent_pid
        with pytest.raises(ZeroDivisionError):
            submit_job(executor, lambda: 1 / 0)()
        assert submit_job(executor, lambda: os.getpid() == parent_pid or os.abort())() is True
        assert submit_job(executor, os.getpid)() == parent_pid


def test_interrupt_ends_busy_workers():
    with pytest.raises(KeyboardInterrupt), open_executor(2) as executor:
        worker = psutil.Process(submit_job(executor, os.getpid)())
        for _ in range(2):
            submit_job(executor, partial(time.sleep, 10 * TIMEOUT_SECONDS))
        raise KeyboardInterrupt
    assert not is_running(worker)


def test_sigkill_during_comparison_keeps_fit_and_ends_workers(tmp_path):
    simulate_table(ORBIT).to_csv(tmp_path / "star.csv", index=False)
    arguments = "fit star.csv --periods 11.58 --min-period 5 -q --draws 50 --cores 2 --compare"
    command = psutil.Popen([sys.executable, "-m", "pymc_spleaf", *arguments.split()], cwd=tmp_path)

    def is_comparing():
        children = command.children(recursive=True)
        workers = [child for child in children if "LokyProcess" in str(child.as_dict()["cmdline"])]
        return any(time.time() - saved_time > 3 and is_running(worker) for worker in workers)

    try:
        wait_until((tmp_path / "star_fit").exists)
        saved_time = time.time()
        wait_until(is_comparing)
        descendants = command.children(recursive=True)
    finally:
        command.kill()
    assert command.wait() == -signal.SIGKILL
    wait_until(lambda: not any(map(is_running, descendants)))
    assert not (tmp_path / "star_fit" / "comparison.csv").exists()
    assert list(ps.load_fit(tmp_path / "star_fit").planets) == ["b"]


COMPARE_AFTER_JAX = """
import jax.numpy as jnp, pymc as pm, pymc_spleaf as ps
print(float(jnp.ones(3).sum()))
models = {}
for sigma in (1, 2):
    with pm.Model() as models[sigma]:
        pm.Normal("y", pm.Normal("x", 0, sigma), observed=0.0)
table = ps.compare(models, cores=2, chains=2, nuts_sampler="numpyro", random_seed=1)
print(table["delta_log_evidence"].iloc[1])
"""


def test_compare_with_jax_sampler_after_jax_has_run(tmp_path):
    pytest.importorskip("numpyro")
    total, delta_log_evidence = map(float, run_script(COMPARE_AFTER_JAX, tmp_path).split())
    # The evidence is N(0 | 0, 1 + sigma²).
    assert total == 3 and delta_log_evidence == pytest.approx(-0.458, abs=0.03)


FITS_IN_THREADS = """
import threading, warnings
from concurrent.futures import ThreadPoolExecutor
import pymc_spleaf as ps
barrier = threading.Barrier(3)
def fit_star(_):
    barrier.wait()
    options = dict(draws=50, tune=100, chains=1, random_seed=1, progressbar=False)
    fit = ps.fit("star.csv", [11.58], noise="diag", min_period=5, **options)
    return float(fit.idata.posterior["b_K"].mean())
print(*ThreadPoolExecutor(3).map(fit_star, range(3)))
print(("ignore", None, Warning, None, 0) in warnings.filters)
"""


def test_first_fits_in_parallel_threads_agree(tmp_path):
    simulate_table(ORBIT).to_csv(tmp_path / "star.csv", index=False)
    flags = f"base_compiledir={tmp_path / 'new'}"
    *means, ignores_warnings = run_script(FITS_IN_THREADS, tmp_path, PYTENSOR_FLAGS=flags).split()
    assert len(means) == 3 and len(set(means)) == 1 and ignores_warnings == "False"

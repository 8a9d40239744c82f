"""Runs a function in a child process of the Dask worker, with a timeout and a memory limit.

Dask cannot cancel a running task, and a crash or memory overrun kills the whole worker on each
retry. A child process can be killed separately, and does not change the worker's settings.
The child runs this file as a script, so this module imports nothing from the package.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

POLL_SECONDS = 0.1
STARTUP_TIMEOUT_SECONDS = 1800  # imports from a network file system can be slow
THREAD_VARIABLE_PREFIXES = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")


@dataclass(frozen=True)
class Limits:
    seconds: float | None
    memory: int | None  # bytes; None uses the worker's limit


@dataclass(frozen=True)
class Failure:
    reason: str

    @classmethod
    def from_error(cls, error: BaseException) -> Failure:
        text = " ".join(str(error).split())
        if isinstance(error, MemoryError):
            return cls(f"Out of memory. {text}".strip())
        is_input_error = isinstance(error, ValueError | OSError) and text
        return cls(text if is_input_error else f"{type(error).__name__}: {text}")


class _ChildProcess:
    """One worker thread's subprocess, started lazily. Its compile cache persists over restarts."""

    def __init__(self, temp_directory: str) -> None:
        self.directory = Path(tempfile.mkdtemp(prefix="pymc-spleaf-", dir=temp_directory))
        self.process: subprocess.Popen | None = None
        self.lock = threading.Lock()
        self.survey_id = ""

    def _build_environment(self) -> dict[str, str]:
        flags = os.environ.get("PYTENSOR_FLAGS", "").split(",")
        flags = [flag for flag in flags if flag and not flag.strip().startswith("compiledir=")]
        return {
            **os.environ,
            **{f"{name}_NUM_THREADS": "1" for name in THREAD_VARIABLE_PREFIXES},
            "PYTENSOR_FLAGS": ",".join(
                [*flags, f'base_compiledir="{self.directory / "compiled"}"']
            ),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "MPLBACKEND": "Agg",
            "TMPDIR": str(self.directory),
        }

    def _start_process(self) -> None:
        self.kill_process()
        self.directory.mkdir(exist_ok=True)
        self.pipe, child_pipe = Pipe()
        with child_pipe, (self.directory / "log").open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(child_pipe.fileno())],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[child_pipe.fileno()],
                env=self._build_environment(),
                start_new_session=True,  # so that its compilers can be killed with it
            )

    def kill_process(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            if process.returncode is None:  # otherwise the PID may have been reused
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
            self.pipe.close()

    def _wait_for_result(self, limits: Limits) -> Any:
        import psutil

        assert self.process is not None
        start_time, process = time.monotonic(), psutil.Process(self.process.pid)
        while True:
            if self.survey_id in _stopped_survey_ids:
                reason = "The survey was stopped."
            elif self.pipe.poll(POLL_SECONDS):
                failure, value = self.pipe.recv()
                return Failure(failure) if failure else value
            elif limits.seconds and time.monotonic() - start_time > limits.seconds:
                reason = f"Out of time: it took more than {limits.seconds:g} s."
            elif limits.memory and process.memory_info().rss > limits.memory:
                reason = f"Out of memory: it took more than {limits.memory / 1e9:.3g} GB."
            else:
                continue
            self.kill_process()
            return Failure(reason)

    def execute_job(self, job: bytes, limits: Limits) -> Any:
        import psutil

        for _ in range(2):  # retry once: the crash may be unrelated to this job
            try:
                if self.process is None or self.process.poll() is not None:
                    self._start_process()
                self.pipe.send_bytes(job)
                # The timeout starts after the job is unpickled, which imports its modules.
                return self._wait_for_result(
                    Limits(STARTUP_TIMEOUT_SECONDS, limits.memory)
                ) or self._wait_for_result(limits)
            except EOFError, ConnectionError, psutil.NoSuchProcess:
                process = self.process
                self.kill_process()
        status = process.returncode if process else 0
        cause = signal.strsignal(-status) if status < 0 else f"status {status}"
        last_log_line = (
            (self.directory / "log").read_text(errors="replace").strip().rpartition("\n")[2]
        )
        return Failure(f"Its process died twice ({cause}). {last_log_line[:300]}".strip())


_children: dict[int, _ChildProcess] = {}  # by thread
_stopped_survey_ids: set[str] = set()


def run_job(survey_id: str, job: bytes, limits: Limits, restart_process: bool) -> Any:
    """The Dask task: call the pickled nullary function `job`, and return its result or a Failure.

    With `restart_process`, the next job runs in a new process.
    """
    from distributed import get_worker

    worker, thread = get_worker(), threading.get_ident()
    if limits.memory is None and (worker_memory := worker.memory_manager.memory_limit):
        available_memory = max(
            worker_memory - worker.monitor.get_process_memory(), worker_memory // 2
        )
        limits = Limits(limits.seconds, available_memory // worker.state.nthreads)
    if thread not in _children or not _children[thread].directory.parent.exists():
        _children[thread] = _ChildProcess(worker.local_directory)
    child = _children[thread]
    with child.lock:
        child.survey_id = survey_id
        if survey_id in _stopped_survey_ids:
            return Failure("The survey was stopped.")
        try:
            return child.execute_job(job, limits)
        finally:
            if restart_process:
                child.kill_process()


def stop_survey(survey_id: str) -> None:
    """Kill this survey's child processes on a worker, and delete their temporary files."""
    _stopped_survey_ids.add(survey_id)
    for child in list(_children.values()):
        while child.survey_id == survey_id:  # another survey may acquire it first
            if child.lock.acquire(timeout=POLL_SECONDS):
                try:
                    child.kill_process()
                    shutil.rmtree(child.directory, ignore_errors=True)
                finally:
                    child.survey_id = ""
                    child.lock.release()


def _exit_with_parent() -> None:
    os.read(0, 1)  # blocks until the parent closes stdin
    os.killpg(0, signal.SIGKILL)


def _serve_jobs(descriptor: int) -> None:
    """Run the child's main loop: receive a job, acknowledge it, and send its result."""
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.set_inheritable(descriptor, False)
    pipe = Connection(descriptor)
    while True:
        job = pipe.recv_bytes()
        try:
            function = pickle.loads(job)
            pipe.send(("", None))
            pipe.send(("", function()))
        except Exception as error:
            pipe.send((Failure.from_error(error).reason, None))


if __name__ == "__main__":
    _serve_jobs(int(sys.argv[1]))

"""Connection to a Dask cluster, and job submission."""

import logging
import os
import secrets
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle

from pymc_spleaf._base.runtime import count_processors
from pymc_spleaf.workflow.surveys import isolation
from pymc_spleaf.workflow.surveys.isolation import Failure, Limits

LOOPBACK = "127.0.0.1"
MIN_WORKER_MEMORY_BYTES = 2_000_000_000
MIN_PENDING_JOBS = 16
POLL_INTERVAL_SECONDS = 2
SCHEDULER_LOST_MESSAGE = (
    "The scheduler is gone, or cancelled the work. Run the survey again to resume."
)


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise ImportError("A survey needs Dask: pip install 'pymc_spleaf[survey]'.") from None


def get_local_cluster_size(workers: int | None, star_count: int) -> tuple[int, int]:
    """Return the number of local workers, and the memory limit of each in bytes."""
    from distributed.system import MEMORY_LIMIT

    available_memory = int(0.8 * MEMORY_LIMIT)
    workers = min(
        workers or max(min(count_processors(), available_memory // MIN_WORKER_MEMORY_BYTES), 1),
        star_count,
    )
    return workers, max(available_memory // workers, MIN_WORKER_MEMORY_BYTES)


def _start_local_cluster(workers: int, dashboard: int | None) -> Any:
    from distributed import LocalCluster

    if os.name == "nt":
        raise OSError("A survey's workers need Linux or macOS: use WSL, or --scheduler.")
    # The stars run in child processes, so a worker needs no process of its own. A script
    # then needs no `if __name__ == "__main__"`.
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host=LOOPBACK,
        memory_limit=0,
        silence_logs=logging.ERROR,
        dashboard_address=f"{LOOPBACK}:{dashboard or 0}",
        scheduler_kwargs={"dashboard": dashboard is not None},
    )


@contextmanager
def connect_client(client: Any, workers: int, dashboard: int | None) -> Iterator[Any]:
    """Yield `client` if it is a Client; else connect to that address or cluster, or a local one."""
    import dask
    from distributed import Client

    with ExitStack() as stack:
        if client is None:
            # Dask serves HTTP even with no dashboard, and would profile idle threads.
            dask_config: dict[str, Any] = {
                "worker.http.routes": [],
                "worker.profile.enabled": False,
            }
            dask_config |= {
                "admin.system-monitor.gil.enabled": False,
                "admin.tick.interval": "500ms",
            }
            dask_config |= {"scheduler.worker-ttl": None}  # workers must survive a system suspend
            dask_config |= {"admin.low-level-log-length": 4}  # entries include the stars' data
            dask_config |= {"scheduler.http.routes": []} if dashboard is None else {}
            stack.enter_context(
                dask.config.set({f"distributed.{k}": x for k, x in dask_config.items()})
            )
            client = stack.enter_context(_start_local_cluster(workers, dashboard))
        if not isinstance(client, Client):
            client = Client(client, set_as_default=False)
            stack.callback(client.close)
        yield client


def _get_job_result(client: Any, future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Failure("Every worker that took this star died.")
    except Exception as error:
        if client.status != "running" or future.cancelled():
            raise ConnectionError(SCHEDULER_LOST_MESSAGE) from error
        return Failure.from_error(error)
    finally:
        future.release()


def run_jobs(
    client: Any,
    jobs: Iterable[tuple[Any, Callable[[], Any]]],
    limits: Limits,
    restart_process: bool,
) -> Generator[tuple[Any, Any]]:
    """For each (label, function), yield the label and its result or Failure, in completion order.

    The number of pending jobs per worker is bounded, so memory does not grow with the archive.
    """
    survey_id, remaining_jobs = secrets.token_hex(8), enumerate(jobs)
    pending: dict[Any, Any] = {}
    finished: SimpleQueue = SimpleQueue()
    max_pending, last_count_time = MIN_PENDING_JOBS, -float("inf")
    try:
        while True:
            if (
                time.monotonic() > last_count_time + POLL_INTERVAL_SECONDS
                and client.status == "running"
            ):
                max_pending = max(MIN_PENDING_JOBS, 3 * sum(client.nthreads().values()))
                last_count_time = time.monotonic()
            while len(pending) < max_pending and (item := next(remaining_jobs, None)):
                index, (label, job) = item
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(
                        isolation.run_job,
                        *(survey_id, cloudpickle.dumps(job), limits, restart_process),
                        key=f"star-{survey_id}{index:08x}",
                        priority=-index,
                    )
                pending[future] = label
                future.add_done_callback(finished.put)
            with suppress(AttributeError):  # this debug log retains the last 1,000 jobs
                client.scheduler_comm.recent_message_log.clear()
            if not pending:
                return
            try:
                future = finished.get(timeout=POLL_INTERVAL_SECONDS)
            except Empty:
                if client.status == "closed":
                    raise
            else:
                yield pending.pop(future), _get_job_result(client, future)
    except Exception as error:
        if client.status == "running" and not any(future.cancelled() for future in pending):
            raise
        raise ConnectionError(SCHEDULER_LOST_MESSAGE) from error
    finally:
        if client.status == "running":
            with suppress(Exception):
                client.cancel(list(pending))
                client.run(isolation.stop_survey, survey_id, on_error="ignore", callback_timeout=30)

"""Runs jobs on this machine or on a cluster, and gives each outcome as it comes."""

from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from functools import partial
from queue import SimpleQueue
from typing import Any

from switchsde import _core
from switchsde._app.batch.job import Job, Outcome
from switchsde._app.batch.worker import Worker
from switchsde._base.errors import InputError
from switchsde._fitting.cluster import check_release, connected, failures

Outcomes = Generator[tuple[Job, Outcome], None, None]


def locally(jobs: Sequence[Job], count: int) -> Outcomes:
    workers = [Worker() for _ in range(count)]
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(job: Job) -> tuple[Job, Outcome]:
        worker = idle.get()
        try:
            return job, worker.run(job)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count) as threads:
        try:
            for future in as_completed([threads.submit(run, job) for job in jobs]):
                yield future.result()
        finally:
            for worker in workers:
                worker.close()


def on_cluster(jobs: Sequence[Job], client: Any) -> Outcomes:
    """The scheduler gives the jobs of a lost worker to the others."""
    with connected(client) as own:
        import distributed

        futures = {own.submit(partial(_isolated, job, _core.VERSION), pure=False): job for job in jobs}
        try:
            for future in distributed.as_completed(futures, loop=own.loop):  # type: ignore[no-untyped-call]
                try:
                    outcome = future.result()
                except failures() as error:
                    outcome = f"the cluster could not finish it ({error}); run the batch again"
                yield futures[future], outcome
        finally:
            for future in futures:
                future.release()


def _isolated(job: Job, version: str) -> Outcome:
    """A Dask worker's tasks are threads of one process, and matplotlib cannot draw on several at once."""
    try:
        check_release(version)
    except InputError as error:
        return str(error)
    with closing(Worker()) as worker:
        return worker.run(job)

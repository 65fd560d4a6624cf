"""A process that runs jobs, so that a crash costs only the file that caused it.

A pool from the standard library would import the caller's script again, fail all its jobs when one process
dies, and outlive a parent that is killed.
"""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue

from switchsde._app.batch.job import Job, Outcome

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Worker:
    """The process starts with the first job, and again after it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._closed, self._lock = False, threading.Lock()

    def run(self, job: Job) -> Outcome:
        with self._lock:
            if self._closed:
                return "the batch was stopped"
            process = self._process = self._process or _start()
        assert process.stdin
        assert process.stdout
        try:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            outcome: Outcome = pickle.load(process.stdout)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError):
            self._stop()
            return (
                f"the process working on it died (status {process.returncode}), perhaps for lack of memory; "
                "run the batch again, with fewer workers"
            )
        return outcome

    def close(self) -> None:
        """Any thread may call it, also during a job."""
        self._closed = True
        self._stop()

    def _stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            process.kill()
            with suppress(OSError), process:
                pass


def _start() -> subprocess.Popen[bytes]:
    settings = dict.fromkeys(_ONE_THREAD, "1") | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | settings,
        # Ctrl-C is for the parent, which then stops its workers.
        start_new_session=True,
    )


def serve() -> None:
    """The worker's side. It ends as soon as its input closes, as it does when the parent dies."""
    jobs: SimpleQueue[Job] = SimpleQueue()
    # Libraries may print, or probe standard input, so the pipes move out of their way.
    orders, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(orders))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer = jobs.get().run()
        try:
            pickle.dump(answer, answers)
            answers.flush()
        except BrokenPipeError:
            # The parent died just now, and the listener has yet to notice.
            os._exit(1)

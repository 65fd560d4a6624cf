"""Passes over the data on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, TypeVar
from weakref import WeakSet

from switchsde import _core
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._kernel.engine import Settings
from switchsde._kernel.frame import Frame
from switchsde._kernel.samples import BLOCK_VALUES, Block, Part, Samples, load
from switchsde._learn.coupled import Placement

S = TypeVar("S")
T = TypeVar("T")

_CONNECT_SECONDS = 10
# Files with more values than this for each worker thread are read again on each pass, and not kept.
_KEPT_VALUES = 2**24


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A Dask client, from one or from a scheduler's address. Only a client made here is closed."""
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask; install it with: pip install 'switchsde[dask]'") from None
    if isinstance(client, distributed.Client):
        if client.status != "running" or client.asynchronous:
            raise InputError("client is closed or asynchronous; give an ordinary running Dask client")
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a Dask client or the address of a scheduler, not {client!r}")
    try:
        own = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {client} ({error}); check the address") from None
    with own:
        yield own


@contextmanager
def placement(client: Any) -> Iterator[Placement]:
    """Where a fit's passes over all the data run: here, if there is no client."""
    if client is None:
        yield Samples
        return
    with connected(client) as own:
        made: WeakSet[ClusterSamples] = WeakSet()

        def place(recordings: Sequence[Recording], frame: Frame) -> Samples:
            made.add(samples := ClusterSamples(own, recordings, frame))
            return samples

        try:
            yield place
        finally:
            for samples in made:
                samples.release()


def mapped(client: Any, work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """The result of `work` on each item, in order, from a cluster's workers."""
    with connected(client) as own, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            held = own.submit(partial(_checked, work, _core.VERSION), pure=False)
            return list(own.gather([own.submit(call, held, item, pure=False) for item in items]))
        except failures() as error:
            raise InputError(
                f"the cluster could not finish ({error}); check that its workers have switchsde, the files "
                "and enough memory"
            ) from None


def _checked(work: T, version: str) -> T:
    check_release(version)
    return work


def check_release(version: str) -> None:
    """Runs on a worker."""
    if version != _core.VERSION:
        raise InputError(f"a worker has switchsde {_core.VERSION}, not {version}; install the same on all")


def failures() -> tuple[type[BaseException], ...]:
    """What Dask raises when it has given up on a task, or a worker lacks the package."""
    from distributed import KilledWorker

    return KilledWorker, CancelledError, OSError, ImportError


class ClusterSamples(Samples):
    """Blocks stay on the workers between passes. The scheduler makes again any that a lost worker held."""

    def __init__(self, client: Any, recordings: Sequence[Recording], frame: Frame) -> None:
        slots = max(sum(client.nthreads().values()), 1)
        values = sum(map(len, recordings)) * len(frame.scale)
        super().__init__(recordings, frame, min(-(-values // (2 * slots)), BLOCK_VALUES))
        keep = values <= slots * _KEPT_VALUES or not any(one.lazy for one in recordings)
        self._client = client
        with warnings.catch_warnings():
            # Scattered data would be lost with its worker, so it goes to the scheduler as part of a task.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._held = [
                client.submit(partial(_hold, parts, frame, keep, _core.VERSION), pure=False)
                for parts in self.batches
            ]

    def map(self, task: Callable[[Block], T]) -> list[T]:
        try:
            work = partial(_apply, _on_one_thread(task), self.frame)
            results = self._client.gather(self._client.map(work, self._held, pure=False))
        except failures() as error:
            raise InputError(
                f"the cluster could not finish a pass ({error}); check that its workers have switchsde, "
                "the files and enough memory"
            ) from None
        for result in results:
            if isinstance(result, FloatingPointError):
                raise result
        return list(results)

    def release(self) -> None:
        self._held.clear()


def _hold(parts: list[Part], frame: Frame, keep: bool, version: str) -> Block | list[Part]:
    check_release(version)
    return load(parts, frame) if keep else parts


def _apply(task: Callable[[Block], T], frame: Frame, held: Block | list[Part]) -> T | FloatingPointError:
    try:
        return task(held if isinstance(held, Block) else load(held, frame))
    except FloatingPointError as error:
        # A trial step may overflow. That is no failure for the worker to log.
        return error


def _on_one_thread(task: Callable[[Block], T]) -> Callable[[Block], T]:
    """Dask runs a task for each core, so a task must not start threads of its own."""
    if not isinstance(task, partial):
        return task
    arguments = (replace(x, threads=1) if isinstance(x, Settings) else x for x in task.args)
    return partial(task.func, *arguments, **task.keywords)

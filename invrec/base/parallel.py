"""Running work chunk by chunk: here, in worker processes, or on a Dask cluster."""

import multiprocessing
import os
import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

import cv2
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from invrec.base.samples import Samples
from invrec.base.sharing import dumps
from invrec.base.threads import threads

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

PROGRESS: ContextVar[Callable[[Iterator[Any], int, str], Iterator[Any]] | None] = ContextVar("PROGRESS", default=None)
"""The command line sets this, to show the long steps within ``fit``."""

_CHUNKS_A_JOB = 4  # in flight, where a backend can only return whole lists
_received: dict[str, Callable[[Any], Any]] = {}
_receiving = threading.Lock()


@dataclass(frozen=True)
class _Parcel:
    """Where a worker can fetch the work, so that a model travels once and not with every chunk."""

    address: str
    on_scheduler: bool
    sender: int
    folder: str
    """The sender's working directory. A worker that is used again would still be in an earlier one."""

    def __call__(self, chunk: Any) -> Any:
        with _receiving:
            if os.getpid() != self.sender and os.path.isdir(self.folder):
                os.chdir(self.folder)
            if self.address not in _received:
                _received.clear()
                _received[self.address] = pickle.loads(self._fetch())
                if os.getpid() != self.sender:
                    cv2.setNumThreads(1)  # joblib limits BLAS in its workers, but not OpenCV
            work = _received[self.address]
        return work(chunk)

    def _fetch(self) -> bytes:
        if not self.on_scheduler:
            return Path(self.address).read_bytes()
        from distributed import get_client

        return get_client().get_dataset(self.address)


@contextmanager
def _sent(work: Callable[[Any], Any], backend: Any) -> Iterator[Callable[[Any], Any]]:
    client = getattr(backend, "client", None)
    if client is None and type(backend).__name__ != "LokyBackend":
        yield work  # threads share it, and other backends may share no disk
        return
    if client is None:
        with tempfile.TemporaryDirectory(prefix="invrec-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "work")
            path.write_bytes(dumps(work, Path(folder)))
            yield _Parcel(str(path), False, os.getpid(), os.getcwd())
        return
    # Data scattered to a worker dies with it; the scheduler's copy serves any worker that joins later too.
    name = f"invrec-{uuid.uuid4().hex}"
    client.publish_dataset(dumps(work), name=name)
    try:
        yield _Parcel(name, True, os.getpid(), os.getcwd())
    finally:
        client.unpublish_dataset(name)


def map_chunks(
    work: Callable[[Chunk], Result], chunks: Iterable[Chunk], n_jobs: int | None, task: tuple[str, int] | None = None
) -> Iterator[Result]:
    """The result of ``work`` on each chunk, in order. Only a few chunks are in flight at a time.

    ``task`` is its name and the number of chunks, for any `PROGRESS` bar.
    """
    results, progress = _mapped(work, chunks, n_jobs), PROGRESS.get()
    return progress(results, task[1], task[0]) if task and progress else results


def _mapped(work: Callable[[Chunk], Result], chunks: Iterable[Chunk], n_jobs: int | None) -> Iterator[Result]:
    chunks = iter(chunks)
    head = [] if multiprocessing.current_process().daemon or effective_n_jobs(n_jobs) == 1 else list(islice(chunks, 2))
    if len(head) < 2:
        yield from map(work, chain(head, chunks))
        return
    backend = get_active_backend()[0]
    with _sent(work, backend) as task:
        calls = map(delayed(partial(_on_one_thread, task)), chain(head, chunks))
        if backend.supports_return_generator:
            yield from Parallel(n_jobs, return_as="generator", batch_size=1)(calls)
            return
        with Parallel(n_jobs) as parallel:
            while some := list(islice(calls, _CHUNKS_A_JOB * effective_n_jobs(n_jobs))):
                yield from parallel(some)


def _on_one_thread(work: Callable[[Chunk], Result], chunk: Chunk) -> Result:
    """The other workers of a batch have the other cores."""
    with threads(1):
        return work(chunk)


def map_samples(work: Callable[[Samples], Result], samples: Samples, size: int, n_jobs: int | None) -> Iterator[Result]:
    """`map_chunks`, on ``size`` samples at a time."""
    chunks = samples.chunks(size)
    return map_chunks(work, chunks if effective_n_jobs(n_jobs) == 1 else map(Samples.portable, chunks), n_jobs)

"""Several threads for one image. The work is in Numba and OpenCV, which release the interpreter's lock.

Each item is worked out by itself and the results keep their order, so the answers are the same for any number.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import NamedTuple, TypeVar

from joblib import effective_n_jobs

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Pool(NamedTuple):
    executor: ThreadPoolExecutor | None
    size: int


_POOL: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Within this block, `threaded` uses so many threads. Where blocks are nested, the outermost one decides."""
    if _POOL.get() is not None:
        yield
        return
    size = effective_n_jobs(n_jobs)
    executor = ThreadPoolExecutor(size) if size > 1 else None
    token = _POOL.set(_Pool(executor, size))
    try:
        yield
    finally:
        _POOL.reset(token)
        if executor:
            executor.shutdown(cancel_futures=True)


def threaded(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The result of ``work`` on each item. The work may itself call this function."""
    if (pool := _POOL.get()) is None or pool.executor is None:
        return list(map(work, items))
    if len(waiting := list(items)) < 2:
        return list(map(work, waiting))
    futures = [pool.executor.submit(copy_context().run, work, item) for item in waiting]
    # The caller does whatever no thread has begun, so nested calls cannot wait for each other for ever.
    own = {row: work(waiting[row]) for row in reversed(range(len(waiting))) if futures[row].cancel()}
    return [own[row] if row in own else future.result() for row, future in enumerate(futures)]


def shares(count: int, least: int) -> list[slice]:
    """Slices that divide ``count`` rows among the threads. Each has ``least`` rows or more, to be worth a thread."""
    pool = _POOL.get()
    parts = max(min(pool.size if pool else 1, count // least), 1)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]

"""Independent tasks, here or on any executor: `concurrent.futures` or `dask.distributed`."""

import collections
import concurrent.futures
import contextlib
import itertools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, TypeVar

from fieldfit import _core
from fieldfit._support.notices import holding, warn
from fieldfit._support.progress import steps
from fieldfit._support.threads import (
    MOST_THREADS,
    after_fork,
    current_threads,
    one_blas_thread,
    running,
)
from fieldfit.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_PENDING = 256  # keeps a cluster busy, without holding every task's arguments at once
_local = threading.local()
after_fork(lambda: vars(_local).clear())


def on_one_core(function: Callable[..., Result], *arguments: Any) -> tuple[Result, list[str]]:
    """Run a task on one core, as workers share them, and give its result and its warnings."""
    with running(1, False), holding() as warnings:
        return function(*arguments), warnings


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    return executor


def _submitted(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], executor: Any
) -> Iterator[tuple[int, Result]]:
    executor, waiting = as_executor(executor), enumerate(tasks)
    pending: dict[concurrent.futures.Future[tuple[Result, list[str]]], int] = {}
    try:
        while True:
            for number, task in itertools.islice(waiting, _MOST_PENDING - len(pending)):
                pending[executor.submit(on_one_core, function, *task)] = number
            if not pending:
                return
            for future in concurrent.futures.wait(pending, return_when="FIRST_COMPLETED").done:
                result, warnings = future.result()
                for message in warnings:
                    warn(message)
                yield pending.pop(future), result
    finally:
        for future in pending:
            future.cancel()


def _helpers(count: int) -> concurrent.futures.Executor:
    """Give this thread's pool. It is kept, and so is the core's memory for each of its threads."""
    if getattr(_local, "count", 0) != count:
        _local.count, _local.pool = count, concurrent.futures.ThreadPoolExecutor(count)
    pool: concurrent.futures.Executor = _local.pool
    return pool


@contextlib.contextmanager
def _cancelling(team: _core.Team) -> Iterator[None]:
    """Pass Ctrl-C on to a team's other threads, which see no signal."""
    try:
        yield
    except BaseException:
        team.cancel()
        raise


@contextlib.contextmanager
def _member_of(team: _core.Team) -> Iterator[None]:
    with running(1, False), holding(), _cancelling(team):
        team.join()
        _local.is_member = True
        try:
            with _cancelling(team):
                yield
        finally:
            _local.is_member = False
            team.leave()


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Run tasks on the threads that one large task would use, and drop their warnings.

    This thread takes the first. One that has run out of tasks helps with the others' loops.
    """
    helpers = min(current_threads(), MOST_THREADS) - 1
    if not helpers or len(items) < 2 or getattr(_local, "is_member", False):
        with one_blas_thread(), running(None, False), holding():
            return [function(item) for item in items]
    results, failures = dict[int, Result](), dict[int, Exception]()
    waiting, team, others = collections.deque(range(1, len(items))), _core.Team(), []

    def taken() -> int | None:
        with contextlib.suppress(IndexError):
            return waiting.popleft()
        return None

    def work(number: int | None) -> None:
        try:
            while number is not None:
                results[number] = function(items[number])
                number = taken()
        except Exception as error:
            failures[number or 0] = error
        finally:
            waiting.clear()

    def assist() -> None:
        with _member_of(team):
            work(taken())

    with one_blas_thread():
        try:
            with _member_of(team):
                # No thread can be had at a limit of the system's, or once the main one has ended.
                with contextlib.suppress(RuntimeError):
                    for _ in range(helpers):
                        others.append(_helpers(helpers).submit(assist))
                work(0)
        finally:
            for other in others:
                other.result()
    if failures:
        raise failures[min(failures)]
    return [results[number] for number in range(len(items))]


def concurrently(*tasks: Callable[[], Any]) -> list[Any]:
    """Run unlike tasks `side_by_side`, so that one's steps on a single thread hold up no other."""
    return side_by_side(operator.call, tasks)


def _in_turn(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[tuple[int, Result]]:
    for number, task in enumerate(tasks):
        with running():
            result = function(*task)
        yield number, result


def run_tasks(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    executor: Any,
    description: str,
    count: int = 0,
) -> Iterator[tuple[int, Result]]:
    """Yield each task's number and result as it ends, and give its warnings here.

    No result depends on the executor. BLAS's last bits follow its threads, so it always has one.
    `count` is for tasks that are made only as they are needed.
    """
    ended = _in_turn(function, tasks) if executor is None else _submitted(function, tasks, executor)
    with (
        one_blas_thread(),
        steps(description, len(tasks) if isinstance(tasks, Sized) else count) as advance,
    ):
        for number, result in ended:
            yield number, result
            advance()

"""Independent tasks, here or on any executor: `concurrent.futures` or `dask.distributed`."""

import concurrent.futures
import itertools
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from fieldfit.errors import InputError
from fieldfit.progress import steps
from fieldfit.solvers import running

Result = TypeVar("Result")


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _one_blas_thread() -> Any:
    """Limit BLAS now; as a context manager, undo that at the end."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
    import threadpoolctl

    return threadpoolctl.threadpool_limits(1)


def on_one_core(home: tuple[str, int], function: Callable[..., Result], *arguments: Any) -> Result:
    """Run a task on one core: workers share the others, and BLAS's last bits follow its threads."""
    if this_process() != home:
        # The limit is for the whole process and other tasks may be running, so it is not undone.
        _one_blas_thread()
    with running(1, False):
        return function(*arguments)


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    executor: Any,
    description: str,
) -> Iterator[tuple[int, Result]]:
    """Yield each task's number and result as it ends. No result depends on the executor."""
    with _one_blas_thread(), steps(description, len(tasks)) as advance:
        if executor is None:
            for number, task in enumerate(tasks):
                with running():
                    result = function(*task)
                yield number, result
                advance()
            return
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
            )
        waiting = enumerate(tasks)
        pending: dict[concurrent.futures.Future[Result], int] = {}
        try:
            while True:
                for number, task in itertools.islice(waiting, 256 - len(pending)):
                    pending[executor.submit(on_one_core, this_process(), function, *task)] = number
                if not pending:
                    return
                for future in concurrent.futures.wait(pending, return_when="FIRST_COMPLETED").done:
                    yield pending.pop(future), future.result()
                    advance()
        finally:
            for future in pending:
                future.cancel()

"""Who runs a fill's tasks: this process, an executor, or Dask when the result is computed."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from fieldfit._support.executors import run_tasks
from fieldfit._support.extras import require
from fieldfit._support.threads import running
from fieldfit._support.workers import Tasks
from fieldfit.filling.job import ROOM, Job
from fieldfit.filling.reader import Reader, Reading

Function = Callable[..., Any]
Arguments = Iterable[tuple[Any, ...]]
_HELD_BY_DASK = 8 * ROOM  # values. Of more, each pass computes the input again instead


class Runner:
    """It runs tasks at once: in turn, or on an executor."""

    def __init__(self, job: Job, executor: Any = None) -> None:
        self._executor = executor
        # The one unit of a lone field keeps all the threads, and shows its own progress.
        self._is_direct = job.settings.is_field and not job.settings.in_windows

    def each(
        self, description: str, function: Function, tasks: Arguments, count: int
    ) -> Iterator[tuple[int, Any]]:
        """The number and the result of each task, as it ends."""
        if self._is_direct:
            return enumerate(itertools.starmap(function, tasks))
        return run_tasks(function, tasks, self._executor, description, count)

    def map(self, description: str, function: Function, tasks: Arguments, count: int) -> list[Any]:
        """Tasks whose results are small, and kept."""
        ended = dict(self.each(description, function, tasks, count))
        return [ended[number] for number in range(count)]

    def reduce(
        self, description: str, function: Function, tasks: Arguments, count: int, merge: Function
    ) -> Any:
        """The result must not depend on the order of merging."""
        ended = self.each(description, function, tasks, count)
        return functools.reduce(merge, (result for _, result in ended))

    def search(self, description: str, function: Function, *arguments: Any) -> Any:
        """One long task, on all the threads that this process has."""
        ((_, result),) = run_tasks(function, [arguments], None, description)
        return result

    def call(self, function: Function, *arguments: Any, keep: bool = False) -> Any:
        """A short step. With `keep` it is never repeated, and nor are its warnings."""
        return function(*arguments)

    def reader(self, job: Job, after: Any = None) -> Reader:
        """For a pass over the input, which cannot begin until `after` is known."""
        return job.reader


@dataclasses.dataclass(frozen=True)
class _Slot:
    """The place of a lazy argument among a task's others, which Dask does not look into."""

    number: int
    reading: Reading | None = None
    """The one whose values it is."""


def _with_slots(argument: Any, lazy: list[Any]) -> Any:
    if isinstance(argument, list):
        return [_with_slots(one, lazy) for one in argument]
    is_collection = require("dask", "dask").is_dask_collection
    if isinstance(argument, Reading) and is_collection(argument.values):
        lazy.append(getattr(argument.values, "_data", argument.values))
        return _Slot(len(lazy) - 1, dataclasses.replace(argument, values=None))
    if is_collection(argument):
        lazy.append(argument)
        return _Slot(len(lazy) - 1)
    return argument


def _filled_in(argument: Any, computed: tuple[Any, ...]) -> Any:
    if isinstance(argument, list):
        return [_filled_in(one, computed) for one in argument]
    if not isinstance(argument, _Slot):
        return argument
    value = computed[argument.number]
    return dataclasses.replace(argument.reading, values=value) if argument.reading else value


def _run(
    function: Function, arguments: list[Any], settings: tuple[Any, Any], *computed: Any
) -> Any:
    with running(*settings):
        return function(*_filled_in(arguments, computed))


class LazyRunner(Runner):
    """It gives Dask's `Delayed` for each result. A task takes one core, unless `threads` is set."""

    def __init__(self, job: Job) -> None:
        self._tasks, self._numbers = Tasks(), itertools.count()
        self._settings = job.settings.options.threads, job.settings.options.progress

    def call(self, function: Function, *arguments: Any, keep: bool = False) -> Any:
        lazy: list[Any] = []
        fixed = function, _with_slots(list(arguments), lazy), self._settings
        name = f"{function.__name__.strip('_')}-{next(self._numbers)}"
        return (self._tasks.search if keep else self._tasks.task)(name, _run, *fixed)(*lazy)

    def each(
        self, description: str, function: Function, tasks: Arguments, count: int
    ) -> Iterator[tuple[int, Any]]:
        return enumerate(self.call(function, *task) for task in tasks)

    def map(self, description: str, function: Function, tasks: Arguments, count: int) -> list[Any]:
        return [self.call(function, *task, keep=True) for task in tasks]

    def reduce(
        self, description: str, function: Function, tasks: Arguments, count: int, merge: Function
    ) -> Any:
        parts = [self.call(function, *task) for task in tasks]
        while len(parts) > 1:
            parts.append(self.call(merge, parts.pop(0), parts.pop(0)))
        return parts[0]

    def search(self, description: str, function: Function, *arguments: Any) -> Any:
        return self.call(function, *arguments, keep=True)

    def reader(self, job: Job, after: Any = None) -> Reader:
        """Dask would keep the whole input from one pass to the next, were their tasks the same."""
        arrays = job.reader.arrays
        if after is not None and sum(one.size for one in arrays) > _HELD_BY_DASK:
            bind = require("dask.graph_manipulation", "dask").bind
            arrays = [one.copy(deep=False, data=bind(one.data, after)) for one in arrays]
        return job.reader.with_arrays(arrays, by_layer=job.tiling is None)

"""What a report needs beside a fill's result: the call that made it, and its warnings."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from fieldfit._support.notices import recording
from fieldfit.models import Model

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Account:
    call: str
    warnings: Sequence[str]
    values: Any
    sites: Any = None
    at: Any = None
    read: str | None = None
    """Of a file, what was understood of it."""


def _spelt(value: Any) -> str:
    is_short = value is None or isinstance(value, str | int | float | Model)
    if is_short or (
        isinstance(value, tuple | list)
        and all(isinstance(k, str | int | float | None) for k in value)
    ):
        return repr(value) if len(repr(value)) < 500 else "..."
    return f"<{type(value).__name__}>"


def accounted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that fills `values`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with recording() as warnings:
            result = function(*arguments, **keywords)
        words = [*map(_spelt, arguments), *(f"{k}={_spelt(one)}" for k, one in keywords.items())]
        values = signature.bind(*arguments, **keywords).arguments["values"]
        text = f"fieldfit.{function.__name__}({', '.join(words)})"
        vars(result)["account"] = Account(
            text, warnings, values, keywords.get("sites"), keywords.get("at")
        )
        return result

    return call

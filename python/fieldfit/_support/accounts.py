"""What a report needs beside a result: the call that made it, its warnings, and a writer."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, TypeVar

from fieldfit._support.notices import recording

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

WRITERS: dict[str, Callable[..., str]] = {}
"""The functions of `reports`, by name. The package puts them here, since results lie below them."""


@dataclass(frozen=True, eq=False)
class Account:
    call: str
    warnings: Sequence[str]
    values: object = None
    sites: Any = None
    at: object = None
    read: str | None = None
    """What was understood of the file, if the values came from one."""


def _spelt(value: object) -> str:
    """Spell an argument as it was typed, or by its type if it holds data."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_spelt(part)}" for key, part in value.items()) + "}"
    parts = value if isinstance(value, tuple | list) else [value]
    is_setting = type(value).__module__.startswith(("fieldfit.models", "fieldfit.estimators"))
    if is_setting or all(isinstance(part, str | int | float | None) for part in parts):
        return repr(value) if len(repr(value)) < 500 else "..."
    return f"<{type(value).__name__}>"


def accounted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function of `values`, so that its result gets an `account`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with recording() as warnings:
            result = function(*arguments, **keywords)
        words = [*map(_spelt, arguments), *(f"{k}={_spelt(one)}" for k, one in keywords.items())]
        account = Account(f"fieldfit.{function.__name__}({', '.join(words)})", warnings)
        if hasattr(result, "slices"):  # a fill's picture needs the data, which a fit has itself
            given = signature.bind(*arguments, **keywords).arguments["values"]
            account = replace(
                account, values=given, sites=keywords.get("sites"), at=keywords.get("at")
            )
        object.__setattr__(result, "account", account)
        return result

    return call

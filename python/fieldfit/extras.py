"""Optional dependencies, imported on first use."""

import importlib
from typing import Any

from fieldfit.errors import MissingExtraError


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install it with: pip install "fieldfit[{extra}]"'
        ) from error

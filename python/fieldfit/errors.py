"""The errors and warnings that fieldfit raises."""


class FieldfitError(Exception):
    """The base of every error that fieldfit raises on purpose."""


class InputError(FieldfitError, ValueError):
    """The data, model or options cannot be used as they are."""


class WriteError(InputError, OSError):
    """A file could not be written whole, so nothing was replaced."""


class NoRootError(FieldfitError):
    """An estimating equation has no solution for these data."""


class ConvergenceError(FieldfitError):
    """A solve or a search did not reach the accuracy that the answer needs."""


class MissingExtraError(FieldfitError, ImportError):
    """An optional dependency is not installed."""


class FieldfitWarning(UserWarning):
    """The base of every warning: the result stands, but needs a second look."""

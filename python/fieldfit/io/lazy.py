"""Arrays that xarray indexes without reading them, and that can be sent to another process."""

import functools
from typing import Any, Protocol, TypeAlias

from fieldfit._support.extras import require

Key: TypeAlias = tuple[slice | int, ...]
"""An index or a rising slice for each dimension."""


class Reader(Protocol):
    """The values of one array in a file. It holds no open file, so it can be pickled."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def read(self, key: Key) -> Any: ...


@functools.cache
def _backend() -> Any:
    """The class is made on first use, since its base is in xarray, which is an extra."""
    xarray, indexing = require("xarray", "io"), require("xarray.core.indexing", "io")

    class Backend(xarray.backends.BackendArray):  # type: ignore[misc, name-defined]
        def __init__(self, reader: Reader) -> None:
            self.reader, self.shape, self.dtype = reader, reader.shape, reader.dtype

        def __getitem__(self, key: Any) -> Any:
            basic = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, basic, self.reader.read)

        def __reduce__(self) -> tuple[Any, ...]:
            return _as_backend, (self.reader,)

    return Backend


def _as_backend(reader: Reader) -> Any:
    return _backend()(reader)


def lazy_array(reader: Reader) -> Any:
    """The data of an xarray Variable, of which only the parts that are used get read."""
    return require("xarray.core.indexing", "io").LazilyIndexedArray(_as_backend(reader))

"""numba's cache on the disk, made safe for several processes and for a full disk."""

import zlib
from contextlib import suppress
from typing import Any

from numba.core import caching


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    """numba numbers a function's versions, so two processes could give two of them one file."""

    _data_name_pattern: str

    def save(self, key: Any, data: Any) -> None:
        own = zlib.crc32(repr((self._source_stamp, self._version, key)).encode())
        stem = self._index_name.removesuffix(".nbi")
        self._data_name_pattern = f"{stem}.{own:x}.{{number:d}}.nbc"
        with suppress(OSError):
            super().save(key, data)


def enable_cache(dispatcher: Any) -> None:
    """Where nothing can be written, it compiles anew in every run."""
    with suppress(RuntimeError):
        dispatcher.enable_caching()
        with suppress(AttributeError):  # another numba keeps its own ways
            dispatcher._cache._cache_file.__class__ = _Files

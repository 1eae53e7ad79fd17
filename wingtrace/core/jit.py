"""Compiling kernels with numba, and running them on every core.

They are cached on the disk, in a way that is safe for several processes, a full disk and a
power cut.
"""

import inspect
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., object])

# Only fused multiply-add is allowed: the other fast-math licences would break NaN for "missing".
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS |= {"no_cfunc_wrapper": True}  # no kernel is passed as a value, and this compiles faster


def _add_checksum(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(4)  # pickle ignores what follows its end


def _is_whole(data: bytes) -> bool:
    return len(data) > 4 and _add_checksum(data[:-4]) == data


class _CacheFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """A damaged file is a miss. Machine code could load and then crash, so each has a checksum."""

    _data_name_pattern: str

    def _dump(self, content: Any) -> bytes:
        return _add_checksum(super()._dump(content))

    def _load_index(self) -> Any:
        with suppress(Exception), Path(self._index_path).open("rb") as file:
            pickle.load(file)  # numba's version; damage can make it raise anything
            if _is_whole(file.read()):
                return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        return pickle.loads(data) if _is_whole(data) else None

    def save(self, key: Any, data: Any) -> None:
        # numba numbers a function's versions, so two processes could give two of them one file.
        checksum = zlib.crc32(repr((self._source_stamp, self._version, key)).encode())
        stem = self._index_name.removesuffix(".nbi")
        self._data_name_pattern = f"{stem}.{checksum:x}.{{number:d}}.nbc"
        with suppress(OSError):
            super().save(key, data)


def enable_cache(dispatcher: Any) -> None:
    """Where nothing can be written, it compiles anew in every run."""
    with suppress(RuntimeError):
        dispatcher.enable_caching()
        with suppress(AttributeError):  # another numba keeps its own ways
            dispatcher._cache._cache_file.__class__ = _CacheFiles


@cache
def _hash_imports(module: str) -> int:
    """A checksum of the files from which a module imports kernels or constants, directly or not."""
    source = Path(inspect.getfile(sys.modules[module])).read_text("utf-8")
    imported = set(re.findall(r"^from (wingtrace\S+) import", source, re.MULTILINE))
    imported |= {
        value.__module__
        for value in vars(sys.modules[module]).values()
        if hasattr(value, "py_func") and value.__module__ != module
    }
    return sum(
        zlib.crc32(Path(inspect.getfile(sys.modules[name])).read_bytes()) + _hash_imports(name)
        for name in imported & set(sys.modules)
    )


def _compile(function: Function, **options: object) -> Function:
    # numba's cache notices a change to a kernel's own file only, and is kept under this name.
    function.__qualname__ += f"_{_hash_imports(function.__module__):x}"
    enable_cache(dispatcher := numba.njit(**(_OPTIONS | options))(function))
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    return _compile(function)


def inlined(function: Function) -> Function:
    """A kernel that is merged into its callers, so that their loops can use SIMD."""
    return _compile(function, forceinline=True)


def lean(function: Function) -> Function:
    """A kernel that makes no arrays, and so counts no references; its sums may use SIMD.

    Counting costs more than the work where rows are short, or blobs small.
    """
    return _compile(function, _nrt=False, fastmath={"contract", "reassoc"})


def in_chunks(work: Callable[[int, int], object], count: int, chunk: int = 16384) -> None:
    """Call `work(start, stop)` over `range(count)`, in threads if there is enough to do.

    Chunks do not depend on the number of cores, so neither does the result. Plain threads
    compile much faster than numba's own parallel loops, and survive a fork.
    """
    starts = range(0, count, chunk)
    if len(starts) <= 1:
        work(0, count)
        return
    with ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS) as pool:
        list(pool.map(lambda start: work(start, min(start + chunk, count)), starts))

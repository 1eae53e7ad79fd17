"""Compiled kernels, and running them on every core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Only fused multiply-add is allowed: the other fast-math licences would break NaN for "missing".
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A kernel that is merged into its callers, so that their loops can use SIMD."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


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

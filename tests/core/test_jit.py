import numba
import pytest

from wingtrace.core.jit import enable_cache


def _double(number):
    return 2 * number


def count_hits():
    """Of a new dispatcher, which is what the next process would have."""
    enable_cache(double := numba.njit(_double))
    assert double(4) == 8
    return double.stats.cache_hits.total()


def flip_a_byte(data):
    return data[:200] + bytes([data[200] ^ 1]) + data[201:]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_a_miss_and_is_written_again(tmp_path, monkeypatch, pattern):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert (count_hits(), count_hits()) == (0, 1)
    for damage in (lambda _: b"", lambda data: data[:-20], flip_a_byte):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert (count_hits(), count_hits()) == (0, 1)

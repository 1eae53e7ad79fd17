import subprocess
import sys
import threading
from itertools import count

import pytest

from wingtrace.core.threads import prefetch


def test_items_come_in_order_from_another_thread():
    assert list(prefetch([None, *range(50)], depth=2)) == [None, *range(50)]
    assert next(prefetch(threading.get_ident() for _ in range(1))) != threading.get_ident()


def test_an_exception_arrives_after_the_items_before_it():
    items = prefetch(1 / number for number in (1, 2, 0))
    assert (next(items), next(items)) == (1, 0.5)
    with pytest.raises(ZeroDivisionError):
        next(items)


@pytest.mark.parametrize("depth", [1, 4])
def test_stopping_early_ends_the_thread_and_closes_the_source(depth):
    made, threads = [], []

    def source():
        try:
            for number in count():
                made.append(number)
                yield number
        finally:
            threads.append(threading.current_thread())

    for number in prefetch(source(), depth):
        if number == 5:
            break
    assert not threads[0].is_alive()
    assert len(made) <= 6 + depth + 1


def test_an_abandoned_iterator_lets_python_exit_and_imports_stay_light():
    script = (
        "import sys, wingtrace.video.reader, wingtrace.video.writer\n"
        "from wingtrace.core.threads import prefetch\n"
        "items = prefetch(range(99)); next(items)\n"
        "print({'av', 'cv2', 'tifffile', 'pandas', 'numba', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (done.stdout.strip(), done.stderr) == (b"set()", b"")


@pytest.mark.parametrize(
    ("command", "slow"),
    [("pose", {"scipy.signal", "scipy.stats"}), ("export", {"cv2", "scipy.ndimage"})],
)
def test_a_command_does_not_import_slow_libraries_that_it_has_no_use_for(command, slow):
    script = f"import sys, wingtrace.api.{command}; print({slow} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (done.stdout.strip(), done.stderr) == (b"set()", b"")

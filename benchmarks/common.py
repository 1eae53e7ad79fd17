"""What the benchmark scripts share."""

import os
import time
from pathlib import Path

DATA = Path(os.environ.get("WINGTRACE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def best_time(work, repeats=3):
    """The least of several timings in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result

"""What must be set before numpy and numba are imported."""

import os
from pathlib import Path

if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    # numba's cache is not safe from two processes that write to it at once.
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parent / ".numba_cache" / worker)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

"""The database of a body's views, kept on disk after its first use."""

import hashlib
import io
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from wingtrace.core.body import Body
from wingtrace.core.errors import InputError
from wingtrace.core.files import write_together
from wingtrace.pose3d.templates.database import Database, build_database


def _folder() -> Path:
    if own := os.environ.get("WINGTRACE_CACHE"):
        return Path(own)
    base = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "wingtrace"


def database_of(body: Body, progress: Callable[[str], None]) -> Database:
    # A few of its own views name it, so that a change to the body or to the code outdates it.
    sample = build_database(body, 24).tips.round(4)
    path = _folder() / f"views-{hashlib.sha256(sample.tobytes()).hexdigest()[:20]}.npz"
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        path.open("rb") as file,
        np.load(file) as stored,
    ):
        return Database(stored["quaternions"], stored["tips"])
    progress(f"Rendering the {body.name} from every side, which is done once")
    database, data = build_database(body), io.BytesIO()
    np.savez(data, quaternions=database.quaternions, tips=database.tips)
    with suppress(InputError):  # without a cache it is only slower
        write_together({path: data.getvalue()})
    return database

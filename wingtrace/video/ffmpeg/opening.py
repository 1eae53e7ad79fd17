"""Opening a file with FFmpeg, in every release of PyAV that we support."""

from pathlib import Path
from typing import Any

import av

# Cameras write tags in any encoding. From release 19 on that is no error, and no option.
_LENIENT: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_container(path: Path, **options: str) -> Any:
    """An absolute path and no other protocols: neither a name nor a playlist becomes a URL."""
    options |= {"protocol_whitelist": "file"}
    return av.open(str(path.absolute()), container_options=options, **_LENIENT)

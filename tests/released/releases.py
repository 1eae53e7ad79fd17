"""Where the releases are, and how to compare with them.

The tests here use only what users use, so that they hold wherever the modules move. What they pin
was recorded from the release's own code: a failure is mended in wingtrace, not here.
"""

import json
import os
from pathlib import Path

_DATA = Path(os.environ.get("WINGTRACE_DATA", Path(__file__).parents[3] / "shared" / "data"))
FOLDER = _DATA.resolve().parent / "released"
NAMES = sorted(path.parent.name for path in FOLDER.glob("*/surface.json"))


def pinned(name):
    return json.loads(Path(__file__).with_name(name).read_text())


def key_paths(value, above=""):
    """Every key of nested JSON, as in 'parts[].shape.fps'."""
    if isinstance(value, list):
        return {path for own in value for path in key_paths(own, f"{above}[]")}
    if not isinstance(value, dict):
        return set()
    below = {f"{above}.{key}".lstrip("."): own for key, own in value.items()}
    return {path for key, own in below.items() for path in key_paths(own, key) or [key]}

"""3D paths, pose and wingbeat of flying animals from video. docs/api.md lists the API."""

from importlib import import_module
from typing import TYPE_CHECKING

from wingtrace.core.version import __version__ as __version__

if TYPE_CHECKING:
    from wingtrace.api.track.api import Tracking, preview_tracking, track
    from wingtrace.calib.alignment import Reference
    from wingtrace.calib.camera import Camera
    from wingtrace.calib.known_points import calibrate_dlt
    from wingtrace.calib.lens import Lens
    from wingtrace.calib.rig import Rig
    from wingtrace.calib.triangulate import triangulate
    from wingtrace.calib.uncertainty import plausible_rigs
    from wingtrace.calib.wand.calibrate import calibrate_wand
    from wingtrace.cli.calling import run_command
    from wingtrace.core.errors import DataWarning, InputError
    from wingtrace.core.tracks import Tracks
    from wingtrace.formats.points import read_tracks
    from wingtrace.formats.rigs import read_rig, write_rig
    from wingtrace.formats.tracks import write_tracks
    from wingtrace.tracking.detection.detector import Detector

__all__ = [
    "Camera",
    "DataWarning",
    "Detector",
    "InputError",
    "Lens",
    "Reference",
    "Rig",
    "Tracking",
    "Tracks",
    "calibrate_dlt",
    "calibrate_wand",
    "plausible_rigs",
    "preview_tracking",
    "read_rig",
    "read_tracks",
    "run_command",
    "track",
    "triangulate",
    "write_rig",
    "write_tracks",
]

# Imported on first use, so that the command line starts without numba, pandas or OpenCV.
_MODULES = {
    "Camera": "calib.camera",
    "DataWarning": "core.errors",
    "Detector": "tracking.detection.detector",
    "InputError": "core.errors",
    "Lens": "calib.lens",
    "Reference": "calib.alignment",
    "Rig": "calib.rig",
    "Tracking": "api.track.api",
    "Tracks": "core.tracks",
    "calibrate_dlt": "calib.known_points",
    "calibrate_wand": "calib.wand.calibrate",
    "plausible_rigs": "calib.uncertainty",
    "preview_tracking": "api.track.api",
    "read_rig": "formats.rigs",
    "read_tracks": "formats.points",
    "run_command": "cli.calling",
    "track": "api.track.api",
    "triangulate": "calib.triangulate",
    "write_rig": "formats.rigs",
    "write_tracks": "formats.tracks",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'wingtrace' has no attribute '{name}'")
    return getattr(import_module(f"wingtrace.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

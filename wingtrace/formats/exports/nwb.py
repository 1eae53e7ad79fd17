"""NWB with ndx-pose: a PoseEstimation for each animal, with a series for each keypoint."""

import hashlib
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np

from wingtrace.core.errors import InputError, needing_extra
from wingtrace.core.tracks import Tracks
from wingtrace.core.version import __version__
from wingtrace.formats.exports.markers import FEWER, animal_name, distinct

_MOST_SERIES, _FORBIDDEN = 5000, r"[/:\\]|^\.$"


def write_nwb(path: Path, tracks: Tracks, fps: float, started: datetime) -> None:
    with needing_extra("export", "NWB"):
        import ndx_pose
        import pynwb
    labels, series = tracks.series()
    if len(labels) > _MOST_SERIES:
        raise InputError(
            f"there are {len(labels)} series, and {_MOST_SERIES} are written at most.", FEWER
        )
    animals, in_space = {own.track: animal_name(own) for own in labels}, "z" in tracks.axes
    nodes = dict(zip(tracks.keypoints, distinct(tracks.keypoints, _FORBIDDEN), strict=True))
    each: dict[int, list[object]] = {track: [] for track in animals}
    for number, rows in tracks.table.sort_values("frame", kind="stable").pipe(
        lambda own: own.groupby(series[own.index])
    ):
        each[labels[number].track].append(
            ndx_pose.PoseEstimationSeries(
                name=nodes[labels[number].keypoint],
                description=labels[number].keypoint,
                data=rows[tracks.axes].to_numpy(np.float64),
                unit="meters" if in_space else "pixels",
                reference_frame="The rig's axes."
                if in_space
                else "The middle of the top left pixel.",
                timestamps=rows["frame"].to_numpy() / fps,
                confidence=rows.reindex(columns=["confidence"]).to_numpy(np.float64)[:, 0],
            )
        )
    identifier = hashlib.sha256(tracks.positions.tobytes() + started.isoformat().encode())
    file = pynwb.NWBFile("Animals tracked in video.", identifier.hexdigest()[:32], started)
    module = file.create_processing_module("behavior", "Positions of keypoints.")
    skeleton = ndx_pose.Skeleton(name="skeleton", nodes=list(nodes.values()))
    module.add(ndx_pose.Skeletons(skeletons=[skeleton]))
    for track, name in zip(
        animals, distinct(["Skeletons", *animals.values()], _FORBIDDEN)[1:], strict=True
    ):
        module.add(
            ndx_pose.PoseEstimation(
                name=name,
                pose_estimation_series=each[track],
                description=f"Track {track}.",
                source_software="wingtrace",
                source_software_version=__version__,
                skeleton=skeleton,
            )
        )
    with h5py.File(path, "w") as stored, pynwb.NWBHDF5IO(file=stored, mode="w") as writer:
        writer.write(file)

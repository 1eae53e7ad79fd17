"""SLEAP's analysis h5 files."""

import json

import h5py
import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError
from wingtrace.core.tracks import Label, Tracks


def is_sleap_analysis(file: h5py.File) -> bool:
    return isinstance(file.get("tracks"), h5py.Dataset) and "node_names" in file


def _arranged(dataset: h5py.Dataset, usual: list[str], wanted: list[str]) -> Floats:
    """Newer files may store their axes in another order, and then name them."""
    stated = dataset.attrs.get("dims")
    names = (
        usual
        if stated is None
        else json.loads(stated)
        if isinstance(stated, str | bytes)
        else stated
    )
    if sorted(names) != sorted(wanted) or dataset.ndim != len(wanted):
        raise InputError(
            f"'{dataset.name}' has shape {dataset.shape}.", "Export the analysis file again."
        )
    values: Floats = (
        dataset[()].astype(np.float64).transpose([list(names).index(n) for n in wanted])
    )
    return values


def read_sleap(file: h5py.File) -> Tracks:
    axes = ["frame", "track", "node"]
    positions = _arranged(file["tracks"], ["track", "xy", "node", "frame"], [*axes, "xy"])
    nodes = file["node_names"].asstr()[()].tolist()
    frames, animals = positions.shape[:2]
    if positions.shape[2:] != (len(nodes), 2):
        raise InputError(
            f"the tracks have shape {file['tracks'].shape}, which does not fit {len(nodes)} nodes.",
            "Export the analysis file again.",
        )
    named = len(file.get("track_names", [])) == animals > 0
    names = file["track_names"].asstr()[()].tolist() if named else []
    if len(set(names)) != animals:
        names = [None] * animals
    labels = [Label(node, track, None, name) for track, name in enumerate(names) for node in nodes]
    extras = None
    if "point_scores" in file:
        scores = _arranged(file["point_scores"], ["track", "node", "frame"], axes)
        extras = {"confidence": scores.reshape(frames, len(labels))}
    return Tracks.from_grid(labels, positions.reshape(frames, len(labels), 2), None, extras)

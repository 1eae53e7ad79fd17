"""SLEAP's analysis h5 files."""

import json

import h5py
import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError
from wingtrace.core.tracks import Label, Tracks

_EXPORT_AGAIN = "Export the analysis file again."


def is_sleap_analysis(file: h5py.File) -> bool:
    return isinstance(file.get("tracks"), h5py.Dataset) and "node_names" in file


def _read_axes(dataset: h5py.Dataset, usual: list[str], wanted: list[str]) -> Floats:
    """Read a dataset with its axes in the `wanted` order. Newer files name their own order."""
    names = dataset.attrs.get("dims", usual)
    names = list(json.loads(names) if isinstance(names, str | bytes) else names)
    if sorted(names) != sorted(wanted) or dataset.ndim != len(wanted):
        raise InputError(f"'{dataset.name}' has shape {dataset.shape}.", _EXPORT_AGAIN)
    return np.asarray(dataset[()], np.float64).transpose([names.index(name) for name in wanted])


def read_sleap(file: h5py.File) -> Tracks:
    axes = ["frame", "track", "node"]
    positions = _read_axes(file["tracks"], ["track", "xy", "node", "frame"], [*axes, "xy"])
    nodes = file["node_names"].asstr()[()].tolist()
    frames, animals = positions.shape[:2]
    if positions.shape[2:] != (len(nodes), 2):
        shape = file["tracks"].shape
        cause = f"the tracks have shape {shape}, which does not fit {len(nodes)} nodes."
        raise InputError(cause, _EXPORT_AGAIN)
    named = len(file.get("track_names", [])) == animals > 0
    names = file["track_names"].asstr()[()].tolist() if named else []
    if len(set(names)) != animals:
        names = [None] * animals
    labels = [Label(node, track, None, name) for track, name in enumerate(names) for node in nodes]
    extras = None
    if "point_scores" in file:
        scores = _read_axes(file["point_scores"], ["track", "node", "frame"], axes)
        extras = {"confidence": scores.reshape(frames, len(labels))}
    return Tracks.from_grid(labels, positions.reshape(frames, len(labels), 2), None, extras)

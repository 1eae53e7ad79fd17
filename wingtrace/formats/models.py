"""A trained model's folder: model.json and weights.npz. Nothing in it is ever executed."""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.errors import InputError
from wingtrace.core.files import write_together
from wingtrace.core.state import State
from wingtrace.core.version import __version__

FORMAT_VERSION = 1
FACTS, WEIGHTS, CHECKPOINT = "model.json", "weights.npz", "checkpoint.npz"
Facts = dict[str, Any]
Arrays = Mapping[str, NDArray[Any]]
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
_COPY_AGAIN = "Copy the whole folder again, or train anew."


def _packed(arrays: Arrays) -> bytes:
    data = io.BytesIO()
    np.savez(data, **arrays)  # type: ignore[arg-type]
    return data.getvalue()


def _unpacked(data: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(data), allow_pickle=False) as stored:
        return dict(stored)


def _stamped(kind: str, facts: Facts) -> Facts:
    stamp = {"format_version": FORMAT_VERSION, "written_by": f"wingtrace {__version__}"}
    return stamp | {"kind": kind} | facts


def _checked(text: bytes, kind: str, path: Path) -> Facts:
    try:
        facts: Facts = json.loads(text)
        is_newer = facts["format_version"] > FORMAT_VERSION
    except _DAMAGE as error:
        raise InputError("this is not a model's description.", _COPY_AGAIN, path) from error
    if is_newer:
        raise InputError(
            f"this model has format version {facts['format_version']}, from "
            f"{facts.get('written_by', 'a later wingtrace')}; "
            f"this wingtrace reads up to {FORMAT_VERSION}.",
            "Upgrade wingtrace.",
            path,
        )
    if facts.get("kind") != kind:
        raise InputError(
            f"this is a model of {facts.get('kind')}, not of {kind}.", "Name another folder.", path
        )
    return facts


def require_room_for_model(folder: Path, kind: str) -> None:
    """Before any training: that the folder can be written, and holds no other kind of model."""
    if folder.is_file():
        raise InputError("this is a file.", "Name a folder for the model.", folder)
    if (path := folder / FACTS).exists():
        _checked(path.read_bytes(), kind, path)
    trial = folder / f".{FACTS}.trial"
    write_together({trial: b""})
    trial.unlink()


def is_finished(folder: Path) -> bool:
    """Whether the folder holds a model whose training ran to its end."""
    path = folder / FACTS
    return path.is_file() and bool(json.loads(path.read_bytes()).get("finished", True))


def write_model(folder: Path, kind: str, facts: Facts, arrays: Arrays) -> None:
    weights = _packed(arrays)
    facts = _stamped(kind, {"weights_sha256": hashlib.sha256(weights).hexdigest()} | facts)
    write_together({folder / WEIGHTS: weights, folder / FACTS: json.dumps(facts, indent=2) + "\n"})


def write_parts(folder: Path, kind: str, facts: Facts, parts: Sequence[State]) -> None:
    """`State(facts, arrays).parts("parts")` gives them back."""
    settings = [part.settings for part in parts]
    write_model(folder, kind, facts | {"parts": settings}, State.arrays_of(parts))


def read_model(folder: Path, kind: str) -> tuple[Facts, Arrays]:
    folder = folder.parent if folder.name == FACTS else folder
    if not (path := folder / FACTS).is_file():
        if (folder / CHECKPOINT).is_file():
            remedy = f"Run the same `{kind} train` again: it goes on where it stopped."
            raise InputError("this model's training was cut short.", remedy, folder)
        remedy = f"Give the folder that `{kind} train` wrote."
        raise InputError(f"this is not a model: there is no {FACTS} in it.", remedy, folder)
    facts = _checked(path.read_bytes(), kind, path)
    weights = (folder / WEIGHTS).read_bytes() if (folder / WEIGHTS).is_file() else b""
    if hashlib.sha256(weights).hexdigest() != facts.get("weights_sha256"):
        cause = "the weights are missing, damaged, or another model's."
        raise InputError(cause, _COPY_AGAIN, folder / WEIGHTS)
    return facts, _unpacked(weights)


@contextmanager
def matching_its_weights() -> Iterator[None]:
    """Around code that builds a model from what was read."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{FACTS} does not describe these weights ({str(error)[:80]}).",
            "Undo any edit to it, or train anew.",
        ) from error


def write_checkpoint(folder: Path, kind: str, facts: Facts, arrays: Arrays) -> None:
    """In one file, so that a run that is killed leaves a whole one."""
    text = np.frombuffer(json.dumps(_stamped(kind, facts)).encode(), np.uint8)
    write_together({folder / CHECKPOINT: _packed({**arrays, FACTS: text})})


def read_checkpoint(folder: Path, kind: str) -> tuple[Facts, Arrays] | None:
    if not (path := folder / CHECKPOINT).is_file():
        return None
    try:
        arrays = _unpacked(path.read_bytes())
        text = arrays.pop(FACTS).tobytes()
    except _DAMAGE as error:
        raise InputError("this checkpoint is damaged.", "Give --restart.", path) from error
    return _checked(text, kind, path), arrays

"""A trained model's folder, and pretrained weights. Nothing in them is ever executed."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.errors import InputError, needing_extra, refusing
from wingtrace.core.files import require_file, require_folder, write_together
from wingtrace.core.version import __version__

FORMAT_VERSION = 1
FACTS, WEIGHTS, CHECKPOINT = "model.json", "weights.npz", "checkpoint.npz"
Facts = dict[str, Any]
Arrays = Mapping[str, NDArray[Any]]
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
_COPY_AGAIN = "Copy the whole folder again, or train anew."


def _pack(arrays: Arrays) -> bytes:
    data = io.BytesIO()
    np.savez(data, **arrays)  # type: ignore[arg-type]
    return data.getvalue()


def _unpack(data: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(data), allow_pickle=False) as stored:
        return dict(stored)


def _stamp(kind: str, facts: Facts) -> Facts:
    stamp = {"format_version": FORMAT_VERSION, "written_by": f"wingtrace {__version__}"}
    return stamp | {"kind": kind} | facts


def _parse_facts(text: bytes, kind: str, path: Path) -> Facts:
    with refusing(_DAMAGE, "this is not a model's description.", _COPY_AGAIN, path):
        facts: Facts = json.loads(text)
        is_newer = facts["format_version"] > FORMAT_VERSION
    if is_newer:
        raise InputError(
            f"this model has format version {facts['format_version']}, from "
            f"{facts.get('written_by', 'a later wingtrace')}; "
            f"this wingtrace reads up to {FORMAT_VERSION}.",
            "Upgrade wingtrace.",
            path,
        )
    if facts.get("kind") != kind:
        cause = f"this is a model of {facts.get('kind')}, not of {kind}."
        raise InputError(cause, "Name another folder.", path)
    return facts


def require_room_for_model(folder: Path, kind: str) -> None:
    """Check before training that the folder is writable and holds no other kind of model."""
    require_folder(folder, "the model")
    if (path := folder / FACTS).exists():
        _parse_facts(path.read_bytes(), kind, path)
    trial = folder / f".{FACTS}.trial"
    write_together({trial: b""})
    trial.unlink()


def is_finished(folder: Path) -> bool:
    """Whether the folder holds a model whose training ran to its end."""
    path = folder / FACTS
    return path.is_file() and bool(json.loads(path.read_bytes()).get("finished", True))


def write_model(folder: Path, kind: str, facts: Facts, arrays: Arrays) -> None:
    weights = _pack(arrays)
    facts = _stamp(kind, {"weights_sha256": hashlib.sha256(weights).hexdigest()} | facts)
    write_together({folder / WEIGHTS: weights, folder / FACTS: json.dumps(facts, indent=2) + "\n"})


def read_model(folder: Path, kind: str) -> tuple[Facts, Arrays]:
    folder = folder.parent if folder.name == FACTS else folder
    if not (path := folder / FACTS).is_file():
        if (folder / CHECKPOINT).is_file():
            remedy = f"Run the same `{kind} train` again: it goes on where it stopped."
            raise InputError("this model's training was cut short.", remedy, folder)
        remedy = f"Give the folder that `{kind} train` wrote."
        raise InputError(f"this is not a model: there is no {FACTS} in it.", remedy, folder)
    facts = _parse_facts(path.read_bytes(), kind, path)
    weights = (folder / WEIGHTS).read_bytes() if (folder / WEIGHTS).is_file() else b""
    if hashlib.sha256(weights).hexdigest() != facts.get("weights_sha256"):
        cause = "the weights are missing, damaged, or another model's."
        raise InputError(cause, _COPY_AGAIN, folder / WEIGHTS)
    return facts, _unpack(weights)


def guard_model_facts() -> AbstractContextManager[None]:
    """Guard code that builds a model from what was read, whose facts may have been edited."""
    errors = (KeyError, TypeError, ValueError, RuntimeError)
    cause = FACTS + " does not describe these weights ({!s:.80})."
    return refusing(errors, cause, "Undo any edit to it, or train anew.")


def write_checkpoint(folder: Path, kind: str, facts: Facts, arrays: Arrays) -> None:
    """Write a checkpoint as one file, so that a run that is killed leaves a whole one."""
    text = np.frombuffer(json.dumps(_stamp(kind, facts)).encode(), np.uint8)
    write_together({folder / CHECKPOINT: _pack({**arrays, FACTS: text})})


def read_checkpoint(folder: Path, kind: str) -> tuple[Facts, Arrays] | None:
    if not (path := folder / CHECKPOINT).is_file():
        return None
    with refusing(_DAMAGE, "this checkpoint is damaged.", "Give `restart=True`.", path):
        arrays = _unpack(path.read_bytes())
        text = arrays.pop(FACTS).tobytes()
    return _parse_facts(text, kind, path), arrays


def read_torch_weights(path: Path, prefix: str) -> dict[str, NDArray[Any]]:
    """Read the tensors named `prefix`... from a torch or safetensors file, running no code."""
    import torch

    with needing_extra("nn", "`weights`"):
        import safetensors.torch

    require_file(path)
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"  # its header's length, then the header
    remedy = "Give a whole .safetensors file, or a state dict such as vgg16-397923af.pth."
    # torch raises whatever its unpickler meets.
    with refusing((Exception,), "this is not a file of plain weights.", remedy, path):
        stored: Any = (
            safetensors.torch.load_file(path)
            if is_safetensors
            else torch.load(path, map_location="cpu", weights_only=True)
        )
    named = stored.get("state_dict", stored) if isinstance(stored, Mapping) else {}
    tensors = {str(name).removeprefix("module."): value for name, value in named.items()}
    return {
        name: value.detach().float().numpy()
        for name, value in tensors.items()
        if name.startswith(prefix) and isinstance(value, torch.Tensor)
    }

"""A network's weights as `torch.save` or safetensors stores them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from wingtrace.core.errors import InputError, needing_extra
from wingtrace.core.files import require_file


def read_torch_weights(path: Path, prefix: str) -> dict[str, NDArray[Any]]:
    """The tensors whose names start with `prefix`. Code in the file is refused, never run."""
    import torch

    with needing_extra("nn", "--weights"):
        import safetensors.torch

    require_file(path)
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"  # its header's length, then the header
    try:
        stored: Any = (
            safetensors.torch.load_file(path)
            if is_safetensors
            else torch.load(path, map_location="cpu", weights_only=True)
        )
    except Exception as error:  # torch raises whatever its unpickler meets
        raise InputError(
            "this is not a file of plain weights.",
            "Give a whole .safetensors file, or a state dict such as vgg16-397923af.pth.",
            path,
        ) from error
    named = stored.get("state_dict", stored) if isinstance(stored, Mapping) else {}
    tensors = {str(name).removeprefix("module."): value for name, value in named.items()}
    return {
        name: value.detach().float().numpy()
        for name, value in tensors.items()
        if name.startswith(prefix) and isinstance(value, torch.Tensor)
    }

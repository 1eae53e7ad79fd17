"""Building an animated glTF 2.0 file."""

import base64
import json
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.version import __version__

LINES, TRIANGLES = 1, 4  # these and the next are the format's codes
_VERTICES, _INDICES, _FLOAT, _UNSIGNED = 34962, 34963, 5126, 5125
_DATA = "data:application/octet-stream;base64,"
_Z_UP = [-(0.5**0.5), 0.0, 0.0, 0.5**0.5]  # glTF has y up


class GltfBuilder:
    """All nodes hang from one root, below which z is up. Adding a thing gives its index."""

    def __init__(self) -> None:
        self._data, self._lists = bytearray(), dict[str, list[dict[str, Any]]]()
        self._root: list[int] = []
        self._channels: list[dict[str, Any]] = []
        self._samplers: list[dict[str, Any]] = []

    def add(self, kind: str, **fields: Any) -> int:
        self._lists.setdefault(kind, []).append(fields)
        return len(self._lists[kind]) - 1

    def add_array(self, values: NDArray[Any], target: int | None = None) -> int:
        stored = values.astype("<u4" if target == _INDICES else "<f4").reshape(len(values), -1)
        where = {"byteOffset": len(self._data), "byteLength": stored.nbytes}
        where |= {"target": target} if target else {}
        self._data += stored.tobytes()
        return self.add(
            "accessors",
            bufferView=self.add("bufferViews", buffer=0, **where),
            componentType=_UNSIGNED if target == _INDICES else _FLOAT,
            count=len(stored),
            type="SCALAR" if stored.shape[1] == 1 else f"VEC{stored.shape[1]}",
            min=stored.min(axis=0).tolist(),
            max=stored.max(axis=0).tolist(),
        )

    def add_mesh(
        self,
        vertices: Floats,
        indices: Ints,
        mode: int,
        colours: Floats,
        morphs: Sequence[Floats] = (),
    ) -> int:
        """`colours` is linear RGB, of all vertices or of each."""
        if "materials" not in self._lists:
            self.add("materials", doubleSided=True, pbrMetallicRoughness={"metallicFactor": 0})
        parts = {"POSITION": vertices, "COLOR_0": np.broadcast_to(colours, vertices.shape)}
        primitive: dict[str, Any] = {
            "attributes": {name: self.add_array(part, _VERTICES) for name, part in parts.items()},
            "indices": self.add_array(indices.ravel(), _INDICES),
            "mode": mode,
            "material": 0,
        }
        if morphs:
            primitive["targets"] = [{"POSITION": self.add_array(m, _VERTICES)} for m in morphs]
        return self.add("meshes", primitives=[primitive])

    def add_node(self, name: str, **fields: Any) -> int:
        self._root.append(self.add("nodes", name=name, **fields))
        return self._root[-1]

    def animate(self, node: int, seconds: Floats, how: str = "LINEAR", **paths: Floats) -> None:
        times = self.add_array(seconds)
        for path, values in paths.items():
            output = self.add_array(values.ravel() if path == "weights" else values)
            target = {"node": node, "path": path}
            self._channels.append({"sampler": len(self._samplers), "target": target})
            self._samplers.append({"input": times, "output": output, "interpolation": how})

    def to_bytes(self, is_binary: bool) -> bytes:
        root = self.add("nodes", name="world", rotation=_Z_UP, children=self._root)
        if self._channels:
            self.add("animations", name="flight", channels=self._channels, samplers=self._samplers)
        inline = {} if is_binary else {"uri": _DATA + base64.b64encode(self._data).decode()}
        self.add("buffers", byteLength=len(self._data), **inline)
        facts = {
            "asset": {"version": "2.0", "generator": f"wingtrace {__version__}"},
            "scene": 0,
            "scenes": [{"nodes": [root]}],
        }
        text = json.dumps(facts | self._lists, separators=(",", ":")).encode()
        if not is_binary:
            return text
        chunks = {b"JSON": text + b" " * (-len(text) % 4), b"BIN\0": bytes(self._data)}
        body = b"".join(struct.pack("<I", len(data)) + tag + data for tag, data in chunks.items())
        return b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body

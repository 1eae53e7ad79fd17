"""Building a glTF 2.0 file. trimesh, which we use for meshes, writes no animations."""

import base64
import json
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.version import __version__

LINES, TRIANGLES = 1, 4
_VERTICES, _INDICES, _FLOAT, _UNSIGNED = 34962, 34963, 5126, 5125
_DATA = "data:application/octet-stream;base64,"
_Z_UP = [-(0.5**0.5), 0.0, 0.0, 0.5**0.5]  # glTF has y up


class Gltf:
    """All hangs from one root, below which z is up. Methods give the index of what they add."""

    def __init__(self) -> None:
        self._data, self._lists = bytearray(), dict[str, list[dict[str, Any]]]()
        self._root: list[int] = []
        self._channels: list[dict[str, Any]] = []
        self._samplers: list[dict[str, Any]] = []

    def add(self, kind: str, **fields: Any) -> int:
        self._lists.setdefault(kind, []).append(fields)
        return len(self._lists[kind]) - 1

    def array(self, values: NDArray[Any], target: int | None = None) -> int:
        stored = values.astype("<u4" if target == _INDICES else "<f4").reshape(len(values), -1)
        where = {"byteOffset": len(self._data), "byteLength": stored.nbytes}
        self._data += stored.tobytes()
        return self.add(
            "accessors",
            bufferView=self.add(
                "bufferViews", buffer=0, **where, **({"target": target} if target else {})
            ),
            componentType=_UNSIGNED if target == _INDICES else _FLOAT,
            count=len(stored),
            type="SCALAR" if stored.shape[1] == 1 else f"VEC{stored.shape[1]}",
            min=stored.min(axis=0).tolist(),
            max=stored.max(axis=0).tolist(),
        )

    def mesh(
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
            "attributes": {name: self.array(own, _VERTICES) for name, own in parts.items()},
            "indices": self.array(indices.ravel(), _INDICES),
            "mode": mode,
            "material": 0,
        }
        if morphs:
            primitive["targets"] = [{"POSITION": self.array(own, _VERTICES)} for own in morphs]
        return self.add("meshes", primitives=[primitive])

    def node(self, name: str, **fields: Any) -> int:
        self._root.append(self.add("nodes", name=name, **fields))
        return self._root[-1]

    def animate(self, node: int, seconds: Floats, how: str = "LINEAR", **paths: Floats) -> None:
        times = self.array(seconds)
        for path, values in paths.items():
            output = self.array(values.ravel() if path == "weights" else values)
            self._channels.append(
                {"sampler": len(self._samplers), "target": {"node": node, "path": path}}
            )
            self._samplers.append({"input": times, "output": output, "interpolation": how})

    def content(self, is_binary: bool) -> bytes:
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
        body = b"".join(struct.pack("<I", len(own)) + kind + own for kind, own in chunks.items())
        return b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body

"""A tree of many small arrays as one array of bytes.

Orbax and zip files pay milliseconds for each array, and a fleet has tens of thousands.
"""

import json
import math
from typing import Any

import numpy as np
from jaxtyping import UInt8

Packed = UInt8[np.ndarray, " byte"]

_ALIGNMENT = 16


def pack(tree: dict[str, Any]) -> Packed:
    """Nested dictionaries with text keys, whose leaves are arrays or JSON values.

    The bytes are the length of a JSON outline of the tree, that outline, and the arrays.
    """
    chunks: list[np.ndarray] = []
    size = 0

    def outline(node: Any) -> Any:
        nonlocal size
        if isinstance(node, dict):
            return {key: outline(branch) for key, branch in node.items()}
        if not hasattr(node, "dtype"):
            return [node]
        if node.dtype == object:
            return [node.tolist(), "text"]
        array, offset = np.asarray(node), size
        chunks.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        chunks.append(np.zeros(-array.nbytes % _ALIGNMENT, np.uint8))
        size += array.nbytes + chunks[-1].nbytes
        return [array.dtype.str, array.shape, offset]

    text = json.dumps(outline(tree), separators=(",", ":"), default=np.generic.item).encode()
    text += b" " * (-len(text) % _ALIGNMENT)
    head = np.frombuffer(len(text).to_bytes(_ALIGNMENT, "little") + text, np.uint8)
    packed = np.concatenate([head, *chunks])
    # `outline` refers to itself, and would keep every old state until Python looks for cycles.
    chunks.clear()
    return packed


def unpack(packed: Packed) -> dict[str, Any]:
    """The tree that `pack` was given, with lists for tuples. Its arrays are views of `packed`."""
    body = _ALIGNMENT + int.from_bytes(packed[:_ALIGNMENT].tobytes(), "little")

    def filled(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: filled(branch) for key, branch in node.items()}
        if len(node) == 1:
            return node[0]
        if len(node) == 2:
            return np.array(node[0], object)
        dtype, shape, offset = node
        return np.frombuffer(packed, dtype, math.prod(shape), body + offset).reshape(shape)

    return filled(json.loads(packed[_ALIGNMENT:body].tobytes()))

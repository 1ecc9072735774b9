"""Arrays, labels and bands as compact text. page.js has the other half of each."""

import base64
import io
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.arrays import HostArray

_QUALITIES = 92, 80, 60, 40, 20, 10, 3


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def packed(values: HostArray, dtype: str) -> str:
    """Little-endian, with all first bytes before all second ones, which deflates better."""
    values = np.ascontiguousarray(values, f"<{dtype}").reshape(-1, 1)
    return _text(zlib.compress(values.view(np.uint8).T.tobytes()))


def rough(values: HostArray) -> HostArray:
    """Float32 with four digits, whose other bits then take no room."""
    return ((np.ascontiguousarray(values, np.float32).view(np.uint32) + 0x200) & 0xFFFFFC00).view(np.float32)


def packed_labels(labels: HostArray) -> dict[str, str]:
    """Each pixel has the label on its left (0), the one above (1), or the next of a list (2)."""
    moves = np.full(labels.shape, 2, np.uint8)
    moves[1:][labels[1:] == labels[:-1]] = 1
    moves[:, 1:][labels[:, 1:] == labels[:, :-1]] = 0
    return {"moves": packed(moves, "u1"), "listed": packed(labels[moves == 2], "u4")}


def packed_bands(planes: Sequence[HostArray], room: int) -> list[str]:
    """8-bit planes as PNG, or as the best JPEG that takes no more characters than there is room for."""
    from PIL import Image

    def saved(plane: HostArray, **how: Any) -> str:
        Image.fromarray(plane).save(stream := io.BytesIO(), **how)
        return _text(stream.getvalue())

    ways = [{"format": "PNG", "compress_level": 4}, *({"format": "JPEG", "quality": q} for q in _QUALITIES)]
    for how in ways:
        texts: list[str] = []
        while len(texts) < len(planes) and (sum(map(len, texts)) <= room or how is ways[-1]):
            texts.append(saved(planes[len(texts)], **how))
        if sum(map(len, texts)) <= room:
            break
    return texts

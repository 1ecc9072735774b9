"""Pack arrays, labels and bands as compact text. page.js unpacks each of them."""

import base64
import io
import zlib
from collections.abc import Sequence

import numpy as np

from gpuseg.arrays import HostArray

_JPEG_QUALITIES = 92, 80, 60, 40, 20, 10, 3  # tried in turn, until the bands fit
_DROPPED_BITS = 10  # of a float32's 23, which leaves four digits
# Where a pixel's label is found.
_AS_LEFT = 0
_AS_ABOVE = 1
_NEXT_LISTED = 2


def _base64(content: bytes) -> str:
    """Return bytes as text."""
    return base64.b64encode(content).decode()


def packed(values: HostArray, dtype: str) -> str:
    """Pack an array: little-endian, with all first bytes before all second ones, which deflates better."""
    values = np.ascontiguousarray(values, f"<{dtype}").reshape(-1, 1)
    return _base64(zlib.compress(values.view(np.uint8).T.tobytes()))


def rounded(values: HostArray) -> HostArray:
    """Round values to float32 with four digits, so that their other bits take no room when packed."""
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    half = 1 << (_DROPPED_BITS - 1)
    return ((bits + half) >> _DROPPED_BITS << _DROPPED_BITS).view(np.float32)


def packed_labels(labels: HostArray) -> dict[str, str]:
    """Pack a label image. Each pixel has the label on its left, the one above, or the next of a list."""
    moves = np.full(labels.shape, _NEXT_LISTED, np.uint8)
    moves[1:][labels[1:] == labels[:-1]] = _AS_ABOVE
    moves[:, 1:][labels[:, 1:] == labels[:, :-1]] = _AS_LEFT
    return {"moves": packed(moves, "u1"), "listed": packed(labels[moves == _NEXT_LISTED], "u4")}


def _encoded(plane: HostArray, quality: int | None) -> str:
    """Pack an 8-bit plane as a JPEG of this quality, or with None as a PNG."""
    from PIL import Image

    stream = io.BytesIO()
    if quality is None:
        Image.fromarray(plane).save(stream, "PNG", compress_level=4)
    else:
        Image.fromarray(plane).save(stream, "JPEG", quality=quality)
    return _base64(stream.getvalue())


def packed_bands(planes: Sequence[HostArray], room: int) -> list[str]:
    """Pack 8-bit planes as PNG, or as the best JPEG that takes no more characters than there is room for."""
    for quality in (None, *_JPEG_QUALITIES[:-1]):
        texts = []
        for plane in planes:
            texts.append(_encoded(plane, quality))
            if sum(map(len, texts)) > room:
                break
        else:
            return texts
    return [_encoded(plane, _JPEG_QUALITIES[-1]) for plane in planes]

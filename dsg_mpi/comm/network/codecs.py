"""Encode vectors as the bytes that are sent. Each codec works on (links, width) arrays, row by row."""

import math
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats

Bytes = np.ndarray[Any, np.dtype[np.uint8]]


def _as_bytes(values: Any, dtype: Any) -> Bytes:
    return np.ascontiguousarray(values, dtype=dtype).view(np.uint8)


def _from_bytes(data: Bytes, dtype: Any) -> Any:
    return np.ascontiguousarray(data).view(dtype)


class Codec:
    """Sends float64 as it is."""

    dtype: Any = np.float64
    damping = 1.0  # the factor on W's links that keeps mixing stable under this codec's error

    def __init__(self, width: int) -> None:
        self.width, self.size = width, width * np.dtype(self.dtype).itemsize

    def encode(self, rows: Floats) -> Bytes:
        return _as_bytes(rows, self.dtype)

    def decode(self, data: Bytes) -> Floats:
        return _from_bytes(data, self.dtype).astype(np.float64)


class Float32(Codec):
    dtype = np.float32


class Quantize(Codec):
    """Sends the largest magnitude m, then each entry as the nearest of 2^bits − 1 levels from −m to m."""

    def __init__(self, width: int, bits: int) -> None:
        self.width, self.size = width, 8 + math.ceil(width * bits / 8)
        self._bits, self._half = bits, 2 ** (bits - 1) - 1
        self.damping = min(1.0, self._half / 4)

    def encode(self, rows: Floats) -> Bytes:
        scale = abs(rows).max(axis=1, keepdims=True)
        levels = (np.rint(rows / np.where(scale > 0, scale, 1) * self._half) + self._half).astype(np.uint16)
        bits = (levels[:, :, None] >> np.arange(self._bits, dtype=np.uint16)) & 1
        packed = np.packbits(bits.reshape(len(rows), self.width * self._bits), axis=1)
        return np.hstack([_as_bytes(scale, np.float64), packed])

    def decode(self, data: Bytes) -> Floats:
        bits = np.unpackbits(data[:, 8:], axis=1, count=self.width * self._bits)
        levels = bits.reshape(len(data), self.width, self._bits) @ 2.0 ** np.arange(self._bits)
        return (levels - self._half) / self._half * _from_bytes(data[:, :8], np.float64)


class TopK(Codec):
    """Sends the k entries of largest magnitude, as float32, each with an index of 1, 2 or 4 bytes."""

    def __init__(self, width: int, k: int) -> None:
        self._k, self._index = min(k, width), np.min_scalar_type(width - 1)
        self.width, self.size = width, self._k * (4 + self._index.itemsize)
        self.damping = self._k / width

    def encode(self, rows: Floats) -> Bytes:
        kept = np.argpartition(-abs(rows), self._k - 1, axis=1)[:, : self._k]
        return np.hstack([_as_bytes(np.take_along_axis(rows, kept, 1), np.float32), _as_bytes(kept, self._index)])

    def decode(self, data: Bytes) -> Floats:
        rows, split = np.zeros((len(data), self.width)), 4 * self._k
        np.put_along_axis(rows, _from_bytes(data[:, split:], self._index), _from_bytes(data[:, :split], np.float32), 1)
        return rows


def codec(compress: str | None, width: int, dtype: Any = np.float64) -> Codec:
    """Build the codec that a checked --compress value names, for numbers of this type."""
    kind, _, amount = (compress or "").partition(":")
    if kind == "quantize":
        return Quantize(width, int(amount))
    if kind == "top-k":
        return TopK(width, math.ceil(width * float(amount[:-1]) / 100) if amount.endswith("%") else int(amount))
    return Float32(width) if kind == "float32" or dtype == np.float32 else Codec(width)

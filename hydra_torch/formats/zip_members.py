"""Reading part of an uncompressed zip member in place. The ranks' checksums add up to the archive's."""

import io
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable
from typing import IO, Any

from ..errors import InputError

#: The file's number and the member's name, size and CRC-32; and a range's start, length and CRC-32.
Piece = list[Any]


class Window(io.RawIOBase):
    """A member's bytes. It notes in `pieces` what has been read."""

    def __init__(self, stream: IO[bytes], member: zipfile.ZipInfo, file: int, pieces: list[Piece]) -> None:
        stream.seek(member.header_offset + 26)
        lengths = stream.read(4)
        self._first = stream.tell() + sum(int.from_bytes(lengths[at : at + 2], "little") for at in (0, 2))
        self._stream, self._size, self._at, self._pieces = stream, member.file_size, 0, pieces
        self._key, self._open = [file, member.filename, member.file_size, member.CRC], list[Any]()

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset
        return offset

    def read(self, size: int = -1) -> bytes:
        self._stream.seek(self._first + self._at)
        data = self._stream.read(max(0, min(self._size if size < 0 else size, self._size - self._at)))
        # Two ranks read the one offset between their rows, so that stays a piece of its own.
        if not self._open or self._open[4] + self._open[5] != self._at or min(len(data), self._open[5]) <= 8:
            self._open = [*self._key, self._at, 0, 0]
            self._pieces.append(self._open)
        self._open[5:] = self._open[5] + len(data), zlib.crc32(data, self._open[6])
        self._at += len(data)
        return data


def verify(names: list[str], pieces: Iterable[Piece]) -> None:
    """Check every member that the pieces of all ranks cover."""
    members = defaultdict[tuple[Any, ...], list[list[int]]](list)
    for piece in pieces:
        members[tuple(piece[:4])].append(piece[4:])
    for (file, member, size, expected), ranges in members.items():
        reached = {0: 0}
        for start, length, crc in sorted(ranges):
            if start in reached and start + length not in reached:
                reached[start + length] = _shifted(reached[start], length) ^ crc
        if reached.get(size, expected) != expected:
            raise InputError(f"{names[file]} is damaged: the CRC of {member} is wrong")


def _shifted(crc: int, length: int) -> int:
    """crc·x^(8·length) modulo CRC-32's polynomial, whose bits are in reverse order."""

    def times(a: int, b: int) -> int:
        product = 0
        for bit in range(31, -1, -1):
            product ^= b * (a >> bit & 1)
            b = b >> 1 ^ 0xEDB88320 * (b & 1)
        return product

    power = 1 << 23
    while length:
        crc, power, length = times(crc, power) if length & 1 else crc, times(power, power), length >> 1
    return crc

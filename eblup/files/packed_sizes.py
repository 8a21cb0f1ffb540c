"""The least that a packed file says it holds, found without unpacking it."""

import re
from typing import IO

_BLOCK_MARK = int.from_bytes(b"1AY&SY")
_PIECE = 2**22


def of_gzip(file: IO[bytes]) -> int:
    """The size of the last member, less any multiple of 4 GiB, with which the file ends."""
    file.seek(-4, 2)
    return int.from_bytes(file.read(4), "little")


def of_xz(file: IO[bytes]) -> int:
    """The sum of the blocks' sizes in the index of the last stream."""
    end = file.seek(-12, 2)
    footer = file.read(12)
    length = 4 * (int.from_bytes(footer[4:8], "little") + 1)
    if not footer.endswith(b"YZ") or length > min(end, _PIECE):
        return 0
    file.seek(end - length)
    # Numbers of 7 bits a byte: 0, the count, and then each block's sizes, packed and unpacked.
    numbers = re.findall(rb"[\x80-\xff]{0,8}[\x00-\x7f]", file.read(length - 4))
    return sum((byte & 127) << 7 * i for size in numbers[3::2] for i, byte in enumerate(size))


def of_bzip2(file: IO[bytes]) -> int:
    """From the number of full blocks, each of which holds four fifths of its nominal size or more.

    A block's mark may start at any bit. The last block of each stream need not be full.
    """
    file.seek(0)
    stream = file.read(10)
    marks = [(_BLOCK_MARK << shift).to_bytes(7)[1:6] for shift in range(8)]
    file.seek(0)
    full = 0
    while piece := file.read(_PIECE):
        full += sum(map(piece.count, marks)) - piece.count(stream)
    return full * int(stream[3:4]) * 79_000

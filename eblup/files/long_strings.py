"""Stata's long strings (strL), which a file stores once, apart from the rows that hold them."""

import struct


def set_aside(data: bytes) -> tuple[bytes, list[bytes]]:
    """A .dta file with each long string replaced by its place in a list, and that list.

    pyreadstat would copy a string to every row before its size could be checked, and takes it for
    UTF-8 whatever the encoding. The layout is that of Stata's `help dta`, under <map> and <strls>.
    """
    order = "<" if b"<byteorder>LSF" in data[:100] else ">"
    head = 11 if b"<release>117" in data[:100] else 15  # GSO, the variable and the row
    map_at = data.index(b"</header><map>") + len("</header><map>")
    offsets = list(struct.unpack_from(f"{order}14Q", data, map_at))
    start = at = offsets[10] + len("<strls>")
    texts: list[bytes] = []
    records = bytearray()
    while data.startswith(b"GSO", at):
        (length,) = struct.unpack_from(f"{order}I", data, at + head + 1)
        place = b"%d\0" % len(texts)
        records += data[at : at + head] + struct.pack(f"{order}BI", 130, len(place)) + place
        at += head + 5 + length
        texts.append(data[at - length : at].partition(b"\0")[0])
    offsets[11:] = [max(offset + len(records) - (at - start), 0) for offset in offsets[11:]]
    new_map = struct.pack(f"{order}14Q", *offsets)
    rows = memoryview(data)[map_at + len(new_map) : start]
    return b"".join([data[:map_at], new_map, rows, records, data[at:]]), texts

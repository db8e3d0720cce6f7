"""The formats that hold only bytes and addresses: raw binary and Intel HEX."""

from __future__ import annotations

from collections.abc import Iterator

from spanfit.formats.entry import entry_address
from spanfit.host.job import Job
from spanfit.model import limits
from spanfit.model.diagnostics import Error

_RECORD_BYTES = 16
_DATA, _END_OF_FILE = 0, 1
_START_SEGMENT_ADDRESS, _EXTENDED_LINEAR_ADDRESS, _START_LINEAR_ADDRESS = 3, 4, 5


def blocks(job: Job) -> list[tuple[int, bytearray]]:
    """Each run of emitted bytes with its address, in ascending order."""
    extents = sorted(job.extents(), key=lambda extent: extent.start)
    merged: list[tuple[int, bytearray]] = []
    patches = []
    for start, end, section in extents:
        if not merged or start > merged[-1][0] + len(merged[-1][1]):
            merged.append((start, bytearray()))
        (low, block), base = merged[-1], job.span(section)[0]
        piece = memoryview(job.contents[section])[start - base : end - base]
        if start - low == len(block):
            block += piece
        else:
            block[start - low : end - low] = piece
        if section.overwrites:
            patches.append((block, start - low, piece))
    for block, offset, piece in patches:
        block[offset : offset + len(piece)] = piece
    return merged


def binary(job: Job) -> bytes:
    """From the lowest address that holds a byte to the highest, with gaps left blank."""
    if len(extents := list(job.extents())) == 1:
        start, end, section = extents[0]
        base = job.span(section)[0]
        return bytes(memoryview(job.contents[section])[start - base : end - base])
    runs = blocks(job)
    if not runs:
        return b""
    origin, size = runs[0][0], runs[-1][0] + len(runs[-1][1]) - runs[0][0]
    if size > limits.OUTPUT_BYTES:
        raise Error(
            f"a raw binary of this would be {size:,} bytes, most of them gaps, and the limit "
            f"is {limits.OUTPUT_BYTES:,}; write Intel HEX"
        )
    image = bytearray([job.target.blank]) * size
    for address, data in runs:
        image[address - origin : address - origin + len(data)] = data
    return bytes(image)


def intel_hex(job: Job) -> bytes:
    records = list(_data_records(blocks(job)))
    if job.request.entry:
        records.append(_start_record(job, job.request.entry))
    return "".join([*records, _record(_END_OF_FILE, 0, b"")]).encode("ascii")


def _start_record(job: Job, name: str) -> str:
    """16-bit code starts at CS:IP, where CS is 0. Any other starts at a linear address."""
    address, bits = entry_address(job, name), min(job.target.address_bits, 32)
    if not 0 <= address < 1 << bits:
        raise Error(
            f"the entry point '{name}' is at {address:#x}, "
            f"and Intel HEX for {job.target.name} can start only at 0..{(1 << bits) - 1:#x}"
        )
    kind = _START_SEGMENT_ADDRESS if bits <= 16 else _START_LINEAR_ADDRESS
    return _record(kind, 0, address.to_bytes(4, "big"))


def _data_records(runs: list[tuple[int, bytearray]]) -> Iterator[str]:
    segment = 0
    for start, data in runs:
        address, end = start, start + len(data)
        if end > 1 << 32:
            raise Error(f"Intel HEX has 32-bit addresses, and this code runs to {end - 1:#x}")
        while address < end:
            if address >> 16 != segment:
                segment = address >> 16
                yield _record(_EXTENDED_LINEAR_ADDRESS, 0, segment.to_bytes(2, "big"))
            stop = min(end, address + _RECORD_BYTES, segment + 1 << 16)
            yield _record(_DATA, address & 0xFFFF, data[address - start : stop - start])
            address = stop


def _record(kind: int, address: int, data: bytes | bytearray) -> str:
    body = bytes([len(data), address >> 8, address & 0xFF, kind]) + data
    return f":{body.hex().upper()}{-sum(body) & 0xFF:02X}\n"

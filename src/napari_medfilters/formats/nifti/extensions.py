"""The extensions between a NIfTI's header and its voxels (nifti1.h), one of which may be our record."""

import struct

from ...scan.record import is_record

NO_EXTENSIONS = bytes(4)
_HAS_EXTENSIONS = b"\1\0\0\0"
_COMMENT = 6  # NIFTI_ECODE_COMMENT: plain ASCII.
_PREFIX_BYTES = 8  # An extension's size and code.
_ALIGNMENT = 16


def _split(block: bytes, byte_order: str) -> list[bytes]:
    """Each whole extension. What follows them is padding."""
    found, start = [], len(NO_EXTENSIONS)
    while any(block[:1]) and start + _PREFIX_BYTES <= len(block):
        (size,) = struct.unpack_from(f"{byte_order}i", block, start)
        if not _ALIGNMENT <= size <= len(block) - start:
            break
        found.append(block[start : start + size])
        start += size
    return found


def record_in(block: bytes, byte_order: str) -> bytes:
    contents = (extension[_PREFIX_BYTES:] for extension in _split(block, byte_order))
    return next(filter(is_record, contents), b"")


def with_record(block: bytes, byte_order: str, record: bytes) -> bytes:
    """The same extensions, with this record in place of any earlier one."""
    if not record and not record_in(block, byte_order):
        return block
    kept = [extension for extension in _split(block, byte_order) if not is_record(extension[_PREFIX_BYTES:])]
    if record:
        content = record + bytes(-(len(record) + _PREFIX_BYTES) % _ALIGNMENT)
        kept.append(struct.pack(f"{byte_order}ii", len(content) + _PREFIX_BYTES, _COMMENT) + content)
    return b"".join([_HAS_EXTENSIONS, *kept]) if kept else NO_EXTENSIONS

"""Text files, however an editor saved them."""

import codecs


def decode(data: bytes) -> str:
    """UTF-8, or UTF-16 with a byte-order mark. Other bytes can only be in comments."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace")

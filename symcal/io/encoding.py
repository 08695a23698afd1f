"""The one place where users' bytes become text."""

from __future__ import annotations

import codecs

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
]


def detect_encoding(content: bytes, declared: str | None = None) -> str:
    """By the byte-order mark, the pattern of zero bytes, what the file `declared`, or trial.

    Encoding the text again gives back `content`, the mark included.
    """
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if even + odd > len(head) // 4:
        width = "32" if min(even, odd) > len(head) // 8 else "16"
        return f"utf-{width}-{'le' if odd > even else 'be'}"
    for encoding in filter(None, [declared, "utf-8", "cp1252"]):
        try:
            # A file that was saved again may declare what it no longer is.
            narrow = "<".encode(encoding) == b"<"
            if narrow and content.decode(encoding).encode(encoding) == content:
                return encoding
        except (UnicodeError, LookupError):
            continue
    return "latin-1"


def decode(content: bytes) -> str:
    """Text without its byte-order mark, and with plain line ends."""
    text = content.decode(detect_encoding(content), errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")

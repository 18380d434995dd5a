"""The lines of a text file that is read as a stream."""

import codecs
import io
from collections.abc import Iterator

LONGEST_LINE = 2**16


class CutOff(Exception):
    """The file ends within a frame."""


def encoding(start: bytes) -> str:
    return "utf-16" if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"


def lines_of(stream: io.BufferedReader) -> Iterator[str]:
    """Whatever the byte-order mark and line endings."""
    try:
        with io.TextIOWrapper(stream, encoding(stream.peek(2)), errors="replace") as text:
            yield from iter(lambda: text.readline(LONGEST_LINE), "")
    except EOFError:
        raise CutOff from None

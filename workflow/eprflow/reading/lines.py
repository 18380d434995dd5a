"""The lines of a text file that is read as a stream."""

import codecs
import io
from collections.abc import Iterator

import numpy as np

LONGEST_LINE, CHUNK = 2**16, 2**18  # bytes
NEWLINE = ord("\n")


class CutOff(Exception):
    """The file ends within a frame."""


def encoding(start: bytes) -> str:
    return "utf-16" if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"


def _chunks(stream: io.BufferedReader) -> Iterator[bytes]:
    """As UTF-8 with plain newlines, whatever the byte-order mark and line endings. None is empty."""
    decoder = codecs.getincrementaldecoder(encoding(stream.peek(2)))(errors="replace")
    translator = io.IncrementalNewlineDecoder(decoder, translate=True)
    try:
        while raw := stream.read1(CHUNK):
            if text := translator.decode(raw):
                yield text.encode()
    except EOFError:
        raise CutOff from None
    if text := translator.decode(b"", final=True):
        yield text.encode()


class Lines(Iterator[str]):
    """One at a time as text, or many at once as bytes. An overlong line comes in pieces."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._chunks, self._text = _chunks(stream), b""
        self._starts, self._line = np.zeros(1, np.intp), 0  # the last start is that of what is not yet a line

    def _refill(self) -> bool:
        """Whether there are more lines."""
        while self._line == len(self._starts) - 1:
            more = next(self._chunks, b"")
            self._text, self._line = self._text[self._starts[-1] :] + more, 0
            self._starts = np.append(0, np.flatnonzero(np.frombuffer(self._text, np.uint8) == NEWLINE) + 1)
            if not self._text:
                return False
            if not more or len(self._text) - self._starts[-1] > LONGEST_LINE:
                self._starts = np.append(self._starts, len(self._text))
        return True

    def take(self, count: int) -> bytes:
        """The next `count` lines, or as many as there are."""
        parts = []
        while count and self._refill():
            end = min(self._line + count, len(self._starts) - 1)
            parts.append(memoryview(self._text)[self._starts[self._line] : self._starts[end]])
            self._line, count = end, count - (end - self._line)
        return b"".join(parts)

    def take_text(self, count: int) -> list[str]:
        return split(self.take(count))

    def __next__(self) -> str:
        if line := self.take(1):
            return line.decode()
        raise StopIteration


def split(text: bytes) -> list[str]:
    return io.StringIO(text.decode(), newline="\n").readlines()

"""Opening a user's files under any compression and text encoding, and keeping large intermediate results on disk."""

import bz2
import codecs
import contextlib
import functools
import gzip
import io
import itertools
import lzma
import pickle
import re
import tempfile
import tokenize
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Generic, TypeVar

import lz4.frame
from backports import zstd

from eprflow.errors import EprflowError
from eprflow.reading.stacks import note
from eprflow.storage.sources import Limit, matching_files, require_within

DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x5d\x00\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # pzstd starts with a frame that is to be skipped
    b"\x04\x22\x4d\x18": lz4.frame.open,
}
ZIP = b"PK"
ZIP_RECORDS = (ZIP + b"\3\4", ZIP + b"\5\6", ZIP + b"\7\10")  # with which an archive starts, and no text
OPEN_SPREADSHEET = b"application/vnd.oasis.opendocument.spreadsheet"
BYTE_ORDER_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
DAMAGE: tuple[type[Exception], ...]  # the errors that libraries raise on a damaged file
DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, zstd.ZstdError)
DAMAGE += (SyntaxError, tokenize.TokenError)  # from the header of an NPY file

START_BYTES = 1024  # from which most formats are recognised
TOP_BYTES = 2**20  # within which a table's header must lie
BLOCK_BYTES = 2**22  # of a table that are parsed at once
LINES_BYTES = 2**18  # that are split into lines at once
LONGEST_LINE = 2**16  # bytes
IN_MEMORY_BYTES = 2**22  # up to which a `DiskList` stays in memory

Item = TypeVar("Item")


class CutOff(Exception):
    """The file ends within a frame."""


class Allowance:
    """Counts the bytes that come out of a user's files, since compressed files need not declare their size."""

    def __init__(self, limit: Limit) -> None:
        self.limit, self.used = limit, 0

    def spend(self, size: int, what: str) -> None:
        self.used += size
        self.limit.require(self.used, what)


class _Metered(io.RawIOBase):
    """A stream that reports the size of everything that is read from it."""

    def __init__(self, stream: io.BufferedIOBase, spend: Callable[[int], None]) -> None:
        self.stream, self.spend = stream, spend

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.stream.read1(len(buffer))  # a single read, so that the data before a cut are handed on
        self.spend(len(data))
        buffer[: len(data)] = data
        return len(data)


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Return whether a zip archive is a spreadsheet from Excel or LibreOffice."""
    names = set(archive.namelist())
    if {"mimetype", "content.xml"} <= names:
        with archive.open("mimetype") as kind:
            return kind.read(len(OPEN_SPREADSHEET)) == OPEN_SPREADSHEET
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin"})


def _zip_member(raw: IO[bytes], path: Path) -> IO[bytes]:
    """Open the only file within a zip archive. NPZ files and spreadsheets are archives too, and stay as they are."""
    if not zipfile.is_zipfile(raw):
        raise zipfile.BadZipFile("it starts as a zip archive, an NPZ file or a spreadsheet, but is cut off or damaged")
    archive = zipfile.ZipFile(raw)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if any(name.endswith(".npy") for name in names) or is_workbook(archive):
        raw.seek(0)
        return raw
    if len(names) != 1:
        raise EprflowError(f"{path}: the zip archive holds {len(names)} files; unpack it, and name them with a glob")
    return archive.open(names[0])


class InputFile(contextlib.ExitStack):
    """A user's file or folder, decompressed as it is read. As a context manager, it names the file in any error.

    A reader looks at `start` or `top`, and then reads the content once, through `lines`, `blocks` or `seekable`.
    """

    def __init__(self, path: Path, allowance: Allowance, scratch: Path | None, content: str = "a trajectory") -> None:
        super().__init__()
        self.path, self.name, self.allowance, self.scratch = path, str(path), allowance, scratch
        self.is_compressed = False
        self.enter_context(_naming_damage(f"{path} is not readable as {content}"))

    @functools.cached_property
    def _stream(self) -> io.BufferedReader:
        raw = self.enter_context(self.path.open("rb"))
        magic = raw.peek(8)
        stream: Any = _zip_member(raw, self.path) if magic.startswith(ZIP_RECORDS) else raw
        stream = next((unpack(raw) for start, unpack in DECOMPRESSORS.items() if magic.startswith(start)), stream)
        if stream is raw:
            return raw
        self.is_compressed = True
        spend = functools.partial(self.allowance.spend, what=f"{self.name}: the data unpack to at least")
        return io.BufferedReader(_Metered(self.enter_context(stream), spend), TOP_BYTES)

    @functools.cached_property
    def start(self) -> bytes:
        """The first kilobyte. It is empty for a folder."""
        return b"" if self.path.is_dir() else self._stream.peek(START_BYTES)[:START_BYTES]

    @property
    def start_as_text(self) -> str:
        return as_text(b"".join(plain_text([self.start], self.start)))

    @functools.cached_property
    def top(self) -> bytes:
        """The first megabyte. Once it has been read, `lines` can no longer be used."""
        return self._stream.read(TOP_BYTES) if self.start else b""

    @functools.cached_property
    def folder(self) -> Path:
        """A temporary folder that lasts as long as the file is open."""
        return Path(self.enter_context(tempfile.TemporaryDirectory(dir=self.scratch)))

    def blocks(self) -> Iterator[bytes]:
        yield self.top
        yield from iter(lambda: self._stream.read(BLOCK_BYTES), b"")

    def lines(self) -> Iterator[bytes]:
        pieces = plain_text(iter(lambda: self._stream.read1(LINES_BYTES), b""), self.start)
        return itertools.chain.from_iterable(map(io.BytesIO, whole_lines(pieces)))

    @functools.cached_property
    def seekable(self) -> Path:
        """The path of the content on disk. For a compressed file, that is an unpacked copy."""
        if not (self.start and self.is_compressed):
            return self.path
        with (self.folder / "unpacked").open("wb") as copy:
            copy.writelines(self.blocks())
        self.allowance = Allowance(self.allowance.limit)  # the bytes have been counted once already
        return self.folder / "unpacked"


@contextlib.contextmanager
def _naming_damage(message: str) -> Iterator[None]:
    try:
        yield
    except EprflowError:
        raise
    except DAMAGE as error:
        cause = re.sub(r":? *b?['\"][^'\"]*\\.*", "", str(error), flags=re.DOTALL)[:200]  # some errors quote bytes
        raise EprflowError(f"{message}: {cause}") from error


def read_files(
    pattern: str, limit: Limit, scratch: Path | None, content: str, read: Callable[[InputFile], Iterable[Item]]
) -> Iterator[Item]:
    """Yield what `read` makes of each file that matches a glob. `content` says in errors what the files should hold."""
    if not (paths := matching_files(pattern)):
        raise EprflowError(f"no file matches {pattern}")
    require_within(pattern, limit)
    allowance = Allowance(limit)
    for path in paths:
        with InputFile(path, allowance, scratch, content) as file:
            if file.start or path.is_dir():
                yield from read(file)
            else:
                note(f"{path} is empty")


def plain_text(pieces: Iterable[bytes], start: bytes) -> Iterator[bytes]:
    """Yield text with plain newlines, and with UTF-16 or UTF-32 turned into UTF-8. `start` shows the encoding."""
    wide = next((name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if wide is None and b"\0" in start[:2]:
        wide = "utf-16-le" if start[0] else "utf-16-be"
    # Latin-1 maps bytes to characters one to one, so it leaves UTF-8 and old code pages as they are.
    encoding = wide or ("utf-8-sig" if start.startswith(codecs.BOM_UTF8) else "latin-1")
    target = "latin-1" if encoding == "latin-1" else "utf-8"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)
    for piece in pieces:
        yield decoder.decode(piece).encode(target)
    yield decoder.decode(b"", final=True).encode(target)


def as_text(content: bytes) -> str:
    """Decode UTF-8, or else Windows' code page. Old code pages differ only in letters, which no number needs."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def whole_lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Regroup text into blocks of whole lines. An overlong line is cut, and the last line may lack its newline."""
    rest = b""
    try:
        for piece in pieces:
            lines, newline, rest = (rest + piece).rpartition(b"\n")
            yield lines + newline
            if len(rest) > LONGEST_LINE:
                yield rest
                rest = b""
    except EOFError:  # a compressed stream ends early
        raise CutOff from None
    yield rest


class DiskList(Generic[Item]):
    """A list in a private, nameless file under `folder`. Only what this list has pickled is ever unpickled."""

    def __init__(self, folder: Path | None, items: Iterable[Item] = ()) -> None:
        place = str(folder) if folder else None
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=place)  # noqa: SIM115 (`close` closes it)
        self.close = weakref.finalize(self, self._file.close)
        self._offsets = [0]
        for item in items:
            self.append(item)

    def append(self, item: Item) -> None:
        self._file.seek(self._offsets[-1])
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self._offsets.append(self._file.tell())

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, index: int) -> Item:
        self._file.seek(self._offsets[index])
        return pickle.load(self._file)

    def __iter__(self) -> Iterator[Item]:
        return (self[index] for index in range(len(self)))

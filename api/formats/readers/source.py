"""A file as a stream of UTF-8, whatever its compression and encoding. It can be read many times at once."""

import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain
from typing import BinaryIO

from service.core.errors import Invalid, TooLarge, quoted
from service.core.limits import Limits

BLOCK_BYTES = 2**20
CHUNK_SAMPLES = 250  # few enough to stay in the processor's cache until they are flattened
GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZIP_MAGIC = b"PK\x03\x04"
_WORKBOOK_MAGIC = (_ZIP_MAGIC, b"\xd0\xcf\x11\xe0")
_BAD_ZIP = (zipfile.BadZipFile, RuntimeError, ValueError, OSError, lzma.LZMAError)
# Accented letters, typographic marks and the euro sign in UTF-8. Windows-1252 text hardly ever looks so.
_SURELY_UTF8 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")


class _Cursor(io.RawIOBase):
    """Its own position in a shared file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.position = 0

    def read(self, size: int = -1) -> bytes:
        self._file.seek(self.position)
        block = self._file.read(size)
        self.position += len(block)
        return block

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._file.seek(self.position)
        self.position = self._file.seek(offset, whence)
        return self.position

    def seekable(self) -> bool:
        return True


def _only_member(file: BinaryIO) -> str | None:
    """The file that a zip archive holds. None for a workbook, which is such an archive too."""
    try:
        names = zipfile.ZipFile(_Cursor(file)).namelist()
    except _BAD_ZIP:
        return None
    if any(name == "mimetype" or name.replace("\\", "/").startswith("xl/") for name in names):
        return None
    files = [name for name in names if not re.search(r"/$|^__MACOSX/|(?:^|/)\.", name)]
    if len(files) != 1:
        listed = ", ".join(map(quoted, files[:5]))
        raise Invalid(
            f"the zip file holds {len(files)} files ({listed}); unpack the one to read", "malformed_zip"
        )
    return files[0]


class Source:
    def __init__(self, file: BinaryIO, limits: Limits, encoding: str | None = None) -> None:
        self._file, self.limits, self.stated_encoding = file, limits, encoding
        self._size_bytes = file.seek(0, io.SEEK_END)
        magic = _Cursor(file).read(len(_ZIP_MAGIC))
        self._gzipped = magic.startswith(GZIP_MAGIC)
        self._zipped = _only_member(file) if magic == _ZIP_MAGIC else None
        self.share_read = 0.0  # by the stream that moved last

    @cached_property
    def head(self) -> bytes:
        return next(self.raw_blocks(), b"")

    @property
    def is_workbook(self) -> bool:
        return self.head.startswith(_WORKBOOK_MAGIC)

    @cached_property
    def marked_encoding(self) -> str | None:
        """What a byte-order mark says, or the zero bytes of wide text that has none."""
        for mark, encoding in _MARKS.items():
            if self.head.startswith(mark):
                return encoding
        if self.stated_encoding not in (None, "utf-16", "utf-32"):
            return None
        start = self.head[:256]
        zeros = [start[offset::4].count(0) * 8 > len(start) for offset in range(4)]
        wide = {
            (False, True, False, True): "utf-16-le",
            (True, False, True, False): "utf-16-be",
            (False, True, True, True): "utf-32-le",
            (True, True, True, False): "utf-32-be",
        }
        return wide.get((zeros[0], zeros[1], zeros[2], zeros[3]))

    @cached_property
    def encoding(self) -> str:
        # As in browsers, a file that claims Latin-1 is read as its superset, which has the euro sign.
        stated = "cp1252" if self.stated_encoding == "iso8859-1" else self.stated_encoding
        return self.marked_encoding or stated or "utf-8"

    def fall_back_to_windows_1252(self) -> bool:
        """Do so, and say so, if nothing gives the encoding and no part of the text is UTF-8."""
        if self.marked_encoding or self.stated_encoding or all(map(bytes.isascii, self.raw_blocks())):
            return False
        if any(_SURELY_UTF8.search(block) for block in self.raw_blocks() if not block.isascii()):
            return False
        try:
            for _ in codecs.iterdecode(self.raw_blocks(), "utf-8"):
                pass
        except UnicodeDecodeError:
            self.encoding = "cp1252"
            return True
        return False

    def check_size(self) -> None:
        """Inflating is far quicker than parsing, so a bomb is refused before any of it is parsed."""
        if self._gzipped or self._zipped or self._size_bytes > self.limits.training_bytes:
            for _ in self.raw_blocks():
                pass

    def raw_blocks(self) -> Iterator[bytes]:
        cursor, total_bytes = _Cursor(self._file), 0
        try:
            read = self._unpacking(cursor)
            while block := read(BLOCK_BYTES):
                total_bytes += len(block)
                if total_bytes > self.limits.training_bytes:
                    most = self.limits.training_bytes
                    raise TooLarge(f"the data is over the limit of {most} bytes, counted after decompression")
                self.share_read = cursor.position / self._size_bytes
                yield block
        except (gzip.BadGzipFile, EOFError, zlib.error, *_BAD_ZIP):
            if not (self._zipped or self._gzipped):
                raise
            if self._zipped:
                raise Invalid(
                    "the zip file is damaged or has a password; unpack it", "malformed_zip"
                ) from None
            raise Invalid("the gzip data is corrupt or cut short; send it again", "malformed_gzip") from None

    def _unpacking(self, cursor: _Cursor) -> Callable[[int], bytes]:
        if self._zipped:
            return zipfile.ZipFile(cursor).open(self._zipped).read
        return gzip.GzipFile(fileobj=cursor).read if self._gzipped else cursor.read

    def blocks(self) -> Iterator[bytes]:
        """UTF-8 that has been checked, with no byte-order mark."""
        decoder, lines = codecs.getincrementaldecoder(self.encoding)(), 0
        blocks, first = self.raw_blocks(), True
        try:
            for block in blocks:
                if self.encoding == "utf-8" and block.isascii() and not decoder.getstate()[0]:
                    lines, first = lines + block.count(b"\n"), False
                    yield block
                    continue
                text = decoder.decode(block)
                lines += text.count("\n")
                yield (text.lstrip("\ufeff") if first else text).encode()
                first = False
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                lines += error.object[: error.start].count(b"\n")
            advice = "save the file as UTF-8, or set the option `encoding`, for example to cp1252"
            raise Invalid(
                f"line {lines + 1}: the text is not {self.encoding}; {advice}", "encoding"
            ) from None

    def lines(self) -> Iterator[bytes]:
        """Each line with its end, which may be LF, CRLF or CR."""
        return chain.from_iterable(self.line_blocks())

    def line_blocks(self) -> Iterator[list[bytes]]:
        rest, count, most = b"", 0, self.limits.body_bytes
        for block in self.blocks():
            lines = (rest + block).splitlines(keepends=True)
            if lines and max(map(len, lines)) > most:
                for number, line in enumerate(lines, count + 1):
                    if len(line.rstrip(b"\r\n")) > most:
                        raise TooLarge(f"line {number}: is longer than the limit of {most} bytes")
            rest = lines.pop() if lines else b""
            count += len(lines)
            yield lines
        if rest:
            yield [rest]

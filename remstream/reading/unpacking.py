"""From a file's bytes to its content: compression, archives and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import Any

from remstream.errors import InputError, TooLargeError
from remstream.reading.options import Limits, is_charset, option
from remstream.reading.raw_table import listed, shown

CHUNK = 2**22
MAX_LAYERS = 2  # a compressed file may be compressed again on its way
MAX_MEMBERS = 10_000
XZ_MEMORY = 2**27  # twice what `xz -9` needs; a header can ask for gigabytes
MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
SIGNATURES = {
    "parquet": rb"PAR1",
    "arrow": rb"ARROW1",
    "xls": rb"\xd0\xcf\x11\xe0",
    "rds": rb"RD[XAB][23]\n|X\n\0\0\0|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
}
UNREAD = {
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb"%PDF": "a PDF document",
    rb"SQLite format": "an SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"(\xef\xbb\xbf)?\s{0,9}<(\?xml|graphml|gexf)": "XML, such as GraphML or GEXF",
    rb"\*(?i:vertices|network) ": "a Pajek file",
}
DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)


def read_bounded(file: Any, limits: Limits) -> bytes:
    content = io.BytesIO()
    while chunk := file.read(CHUNK):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        limits.check(size=content.tell())
    return content.getvalue()


def unpacked(data: bytes, limits: Limits) -> bytes:
    limits.check(size=len(data))
    for _ in range(MAX_LAYERS + 1):
        try:
            inner = _unpacked_once(data, limits)
        except InputError:
            raise
        except (*DAMAGED, zipfile.BadZipFile) as error:
            raise InputError(f"The compressed file is damaged or cut short: {error}.") from None
        if inner is None:
            return data
        data = inner
    raise InputError("The file is compressed over and over. Unpack it first.")


def _unpacked_once(data: bytes, limits: Limits) -> bytes | None:
    if data.startswith(b"\x1f\x8b"):
        return read_bounded(gzip.open(io.BytesIO(data)), limits)
    if re.match(rb"BZh\d1AY&SY", data):
        return read_bounded(bz2.open(io.BytesIO(data)), limits)
    if data.startswith(b"\xfd7zXZ\0"):
        unpacker = lzma.LZMADecompressor(memlimit=XZ_MEMORY)
        content = unpacker.decompress(data, limits.max_bytes + 1)
        limits.check(size=len(content))
        if not unpacker.eof or unpacker.unused_data.strip(b"\0"):
            raise EOFError("expected one whole xz stream")
        return content
    return _only_member(data, limits) if data.startswith(b"PK\3\4") else None


def _only_member(data: bytes, limits: Limits) -> bytes | None:
    """The file in a zip archive; None if the archive is itself a workbook."""
    if data.count(b"PK\1\2") > MAX_MEMBERS:  # counted first: listing them costs memory
        raise TooLargeError(f"The archive holds more than {MAX_MEMBERS:,} files, the limit.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile bounds what it inflates at a time only for these two methods.
        plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if any(member.compress_type not in plain for member in archive.infolist()):
            raise InputError("The archive uses an unusual compression. Unpack it first.")
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names or "content.xml" in names:
            return None
        if len(names) != 1:
            raise InputError(f"The archive holds {listed(names)}; expected one file. Unpack it.")
        return read_bounded(archive.open(names[0]), limits)


def binary_format(data: bytes) -> str | None:
    """The format that a file's first bytes show; None for text."""
    for signature, what in UNREAD.items():
        if re.match(signature, data):
            raise InputError(f"This is {what}. Save it as CSV, .xlsx or Parquet.")
    for file_format, signature in SIGNATURES.items():
        if re.match(signature, data):
            return file_format
    if not data.startswith(b"PK\3\4"):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.namelist()
    if "xl/workbook.bin" in members:  # .xlsb, which is read as .xls is
        return "xls"
    return "xlsx" if "[Content_Types].xml" in members else "ods"


def decoded(data: bytes, encoding: str | None, content_type: str, warnings: list[str]) -> str:
    """The text, with plain line ends. A byte-order mark overrules a stated encoding."""
    marked = next((name for mark, name in MARKS if data.startswith(mark)), None)
    stated = marked or encoding or _charset(content_type) or _wide_encoding(data)
    try:
        text = data.decode(stated or "utf-8")
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = data.count(b"\n", 0, start) + 1
        remedy = f"Save the file as UTF-8, or set {option('encoding')}."
        if stated or b"\0" in data or _is_mostly_utf8(data):
            raise InputError(f"Line {line} is not {stated or 'UTF-8'} text. {remedy}") from None
        text = _western(data)
        example = shown(text[max(0, start - 10) : start + 10].strip())
        warnings.append(
            f"The file is not UTF-8 and was read as Windows-1252, which gives {example} near "
            f"line {line}. If that is wrong, set {option('encoding')}."
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} has a zero byte, so this is not plain text, Excel or Parquet. "
            f"Remove the byte, or set {option('encoding')}."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    if text.startswith("```") and text.rstrip().endswith("\n```"):  # copied from Markdown
        text = text[text.index("\n") : text.rindex("```")]
    return text


def _charset(content_type: str) -> str | None:
    stated = re.search(r"charset=\"?([\w-]{1,40})", content_type, re.IGNORECASE | re.ASCII)
    if stated is None:
        return None
    if not is_charset(stated[1]):
        raise InputError(f"The charset {stated[1]!r} is unknown. Send UTF-8.")
    return stated[1]


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 and UTF-32 without a mark show in the zero bytes of their first characters."""
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    patterns = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
    return patterns.get(zeros)


def _is_mostly_utf8(data: bytes) -> bool:
    """Then a code page would garble more letters than it mends."""
    text = data.decode(errors="replace")
    bad = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - bad > 2 * bad


def _western(data: bytes) -> str:
    """Windows-1252, with its five unassigned bytes kept apart so that no two names merge."""
    characters = "".join(
        bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)
    )
    return codecs.charmap_decode(data, "strict", characters)[0]

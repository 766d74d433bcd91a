"""A file's bytes as text."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from solarnets.errors import InputError

HEAD_BYTES = 2**14  # of a long file, that hold its header
CUT = "# the middle was not read"
POWER_CUT = "# NUL bytes stood here"

_GZIP_MARK = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_SIZE = 400
_DOS_END_OF_FILE = "\x1a"
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")


def _bytes(path: Path, tail: int | None) -> bytes:
    try:
        return _read_bytes(path, tail)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore the file, or move it away.") from error


def _read_bytes(path: Path, tail: int | None) -> bytes:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
        if head.startswith(_GZIP_MARK):
            return gzip.decompress(head + file.read())
        one_byte_line_ends = b"\0" not in head
        if tail is None or not one_byte_line_ends or path.stat().st_size < 2 * HEAD_BYTES + tail:
            file.seek(0)
            return file.read()
        file.seek(-tail, 2)
        first_lines = head.rpartition(b"\n")[0]
        last_lines = file.read().partition(b"\n")[2]
        return b"\n".join([first_lines, CUT.encode(), last_lines])


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by every other byte being zero.
    sample = data[:_SAMPLE_SIZE]
    surplus_of_even_zeros = sample[::2].count(0) - sample[1::2].count(0)
    if abs(surplus_of_even_zeros) > len(sample) // 3:
        return "utf-16-be" if surplus_of_even_zeros > 0 else "utf-16-le"
    return "utf-8-sig"


def _decoded(data: bytes) -> str:
    try:
        return data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Times and numbers are ASCII, so a wrong code page can only garble a name.
        return data.decode("cp1252", errors="replace")


def _without_power_cuts(text: str) -> str:
    """Each run of NUL, with the line that it cut short, replaced by the line ``POWER_CUT``."""
    *interrupted, last = re.split(r"\0+", text)
    whole_lines = [part[: part.rfind("\n") + 1] for part in interrupted]
    return f"{POWER_CUT}\n".join([*whole_lines, last])


def read_text(path: Path, tail: int | None = None) -> str:
    """A file's text, gzipped or not, in UTF-8, UTF-16, UTF-32 or else the western Windows code page.

    Args:
        path: The file.
        tail: If given, a long plain file gives only its head, the line ``CUT``, and so many bytes of its end.
    """
    text = _decoded(_bytes(path, tail))
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)
    if "\0" not in text:
        return text
    if _CONTROL_CHARACTER.search(text[:HEAD_BYTES]):
        raise InputError(f"{path} is not a text table. Save it as CSV.")
    return _without_power_cuts(text)


def plain_name(header: str) -> str:
    """A header in lower case, without its bracketed unit, and with underscores between its words."""
    without_brackets = re.sub(r"[(\[].*?[)\]]", " ", unicodedata.normalize("NFKC", header).lower())
    return "_".join(re.findall(r"\w+", without_brackets))

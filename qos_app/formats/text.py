"""The one place where a file becomes text, however an editor saved it."""

import codecs
import os
import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from qos_app.errors import InputError

MIB = 1 << 20
MAX_DEPTH = 64
MAX_VALUES = 1_000_000
_MOST_LISTED = 5

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ARCHIVES = {
    b"\x1f\x8b": "is compressed; unpack it first",
    b"\xfd7zXZ": "is compressed; unpack it first",
    b"PK\x03\x04": "is a zip archive or a spreadsheet; unpack it, or save the sheet as CSV",
}
_ESCAPED_AS_LATIN_1 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,80}encoding\s*=\s*[\"']([\w.-]+)")


def read_text(
    path: str | os.PathLike[str], max_bytes: int, warnings: list[str] | None = None
) -> str:
    """Return the file's text with `\\n` line ends. A guessed encoding is noted in `warnings`."""
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"{path}: cannot read the file: {cause.lower()}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes // MIB} MiB")
    for magic, advice in _ARCHIVES.items():
        if data.startswith(magic):
            raise InputError(f"{path}: the file {advice}")

    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        if encoding:
            raise InputError(f"{path}: the file is marked as {encoding}, but is not") from None
        # Byte by byte, so that one stray byte does not spoil the accents of a UTF-8 file.
        escaped = data.decode("utf-8", "surrogateescape")
        text = escaped.translate(_ESCAPED_AS_LATIN_1)
        if warnings is not None:
            warnings.append(_not_utf8(escaped))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}:{line}: there is a NUL byte, so this is not a text file")
    # Ctrl-Z is the end-of-file mark of old Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return `; did you mean 'x'?` for the choices nearest to the word, or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    folded = word.casefold()[:100]
    near = [folded] if folded in by_folded else []
    near = near or [choice for choice in by_folded if len(folded) > 2 and folded in choice][:3]
    near = near or get_close_matches(folded, by_folded, 1)
    return f"; did you mean {' or '.join(repr(by_folded[n]) for n in near)}?" if near else ""


def list_some(items: Sequence[str], separator: str = ", ") -> str:
    """Join the first few items, and count the rest."""
    more = [f"and {len(items) - _MOST_LISTED} more"] if len(items) > _MOST_LISTED else []
    return separator.join([*items[:_MOST_LISTED], *more])


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    if re.match(rb"([^\0]\0){2}", data):
        return "utf-16-le"
    if re.match(rb"(\0[^\0]){2}", data):
        return "utf-16-be"
    # An editor that changes the encoding leaves the declaration alone, so it is only a hint.
    declared = _XML_ENCODING.match(data)
    if declared and not declared[1].lower().startswith(b"utf") and not _is_utf8(data):
        return declared[1].decode()
    return None


def _not_utf8(escaped: str) -> str:
    word = re.search(r"\w{0,20}[\udc80-\udcff][\w\udc80-\udcff]{0,20}", escaped)
    assert word
    line = len(re.findall(r"\r\n?|\n", escaped[: word.start()])) + 1
    return (
        f"the file is not UTF-8; assumed Latin-1, so line {line} has "
        f"{word[0].translate(_ESCAPED_AS_LATIN_1)!r} (save it as UTF-8 if that is wrong)"
    )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True

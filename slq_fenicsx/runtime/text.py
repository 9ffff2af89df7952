"""Reading text files and numbers in any common encoding, line ending and notation."""

import codecs
import re
import unicodedata
from pathlib import Path

from slq_fenicsx.runtime.errors import InputError

#: Replaces the bytes of a legacy code page, which do no harm in comments and headings.
REPLACEMENT_CHARACTER = "\ufffd"

# The byte order mark of UTF-32 LE begins with that of UTF-16 LE, so it must be tried first.
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# So many bytes at the start of a file are examined to recognise UTF-16 without a byte order mark.
_SAMPLE_BYTES = 200
# A number with a decimal point or comma, and an exponent with e or with Fortran's d.
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NUMBER_WITH_THOUSANDS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Turns the minus sign, dashes and hyphens into "-", and deletes characters of zero width.
_TO_ASCII = str.maketrans(dict.fromkeys("−–‐‑", "-") | dict.fromkeys("\u200b\ufeff"))
_SUPERSCRIPT_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"


def read_limited_bytes(key: str, path: Path, limit: int) -> bytes:
    """Read a file of at most `limit` bytes, or raise an `InputError` that starts with `key`."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{key}: {path} is larger than the limit of {limit >> 20} MiB")
    return content


def decode_text(key: str, content: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and turn every line ending into a line feed.

    Raises:
        InputError: If the content is binary. The message starts with `key`.
    """
    text = content.decode(_guess_encoding(content), errors="replace")
    # Drop a byte order mark, and DOS's end-of-file character or padding.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{key}: is not a text file; save it as plain text (CSV, for a table)")
    return re.sub(r"\r+\n|\r", "\n", text)


def _guess_encoding(content: bytes) -> str:
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    even_bytes = content[0:_SAMPLE_BYTES:2]
    odd_bytes = content[1:_SAMPLE_BYTES:2]
    even_zeros = even_bytes.count(0)
    odd_zeros = odd_bytes.count(0)
    if max(even_zeros, odd_zeros) > len(even_bytes) / 2:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def normalise_typography(text: str) -> str:
    """Replace typographic characters by their plain equivalents, and strip surrounding space."""
    # Superscripts are kept, or 10² would become 102.
    normalised = "".join(
        character if character in _SUPERSCRIPT_DIGITS else unicodedata.normalize("NFKC", character)
        for character in text
    )
    return normalised.translate(_TO_ASCII).strip()


def parse_number(text: str) -> float | None:
    """Parse a number with a decimal point or a decimal comma. Return None if the text is none."""
    text = text.strip() if text.isascii() else normalise_typography(text)
    if not _NUMBER.fullmatch(text):
        return None
    return float(text.lower().replace(",", ".").replace("d", "e"))


def comma_may_separate_thousands(text: str) -> bool:
    """Return whether the text is a number like 1,234, whose comma might separate thousands."""
    return _NUMBER_WITH_THOUSANDS_COMMA.fullmatch(normalise_typography(text)) is not None

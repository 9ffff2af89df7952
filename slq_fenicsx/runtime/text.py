"""Text and numbers, however they were saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from slq_fenicsx.runtime.errors import InputError

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Stands for bytes of a legacy code page, which do no harm in comments and headings.
UNDECODED = "\ufffd"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DASHES = str.maketrans(dict.fromkeys("−–‐‑", "-") | dict.fromkeys("\u200b\ufeff"))


def read_bytes(key: str, path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{key}: {path} is larger than the limit of {limit >> 20} MiB")
    return content


def decode(key: str, content: bytes) -> str:
    """With plain newlines."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    even = content[0:200:2]
    odd = content[1:200:2]
    if encoding == "utf-8" and max(even.count(0), odd.count(0)) > len(even) / 2:
        encoding = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    text = content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{key}: is not a text file; save it as plain text (CSV, for a table)")
    return re.sub(r"\r+\n|\r", "\n", text)


def plain(text: str) -> str:
    """Without typographic signs and surrounding space."""
    # Superscripts are spared, or 10² would become 102.
    kept = "".join(c if c in "⁰¹²³⁴⁵⁶⁷⁸⁹" else unicodedata.normalize("NFKC", c) for c in text)
    return kept.translate(_DASHES).strip()


def as_number(text: str) -> float | None:
    """A number with a decimal point or a decimal comma, or None."""
    text = text.strip() if text.isascii() else plain(text)
    if not _NUMBER.fullmatch(text):
        return None
    return float(text.lower().replace(",", ".").replace("d", "e"))


def could_be_thousands(text: str) -> bool:
    return _THOUSANDS.fullmatch(plain(text)) is not None

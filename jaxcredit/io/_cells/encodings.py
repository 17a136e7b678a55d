"""Bytes as text. We go by a byte-order mark, and then try UTF-16 without one, UTF-8, and the Windows code pages."""

import codecs
import re

from jaxcredit._base.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, since it starts with that one's mark
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western, Central European, Cyrillic, Greek, Turkish and Baltic
_SINGLE_BYTE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"]
# Japanese, simplified Chinese, Korean and traditional Chinese
_DOUBLE_BYTE_PAGES = ["cp932", "cp936", "cp949", "cp950"]

_SNIFFED_BYTES = 2000  # the first few rows, in which we look for UTF-16
_NUL_SHARE_OF_UTF16 = 0.25  # digits and Latin letters have a NUL in every second byte, and other text has none

# "Société" has its accents among plain letters. Cyrillic that is read as Western is all accents: "Áàíê".
_THREE_ACCENTS_IN_A_ROW = re.compile(r"[^\x00-\x7f\xa0]{3}")


def decode(content: bytes, file: str) -> tuple[str, str]:
    """The text, and the name of its encoding for the log."""
    wide_encoding = _wide_encoding(content)
    if wide_encoding is None and b"\0" in content.rstrip(b"\0"):
        raise InputError(
            f"{file} holds NUL bytes, so it is damaged or is not text. Save it as CSV, TSV, Excel or Parquet."
        )
    encoding = wide_encoding or "utf-8"
    try:
        return content.decode(encoding).rstrip("\0"), encoding.upper()
    except UnicodeDecodeError as error:
        if wide_encoding is not None or content.startswith(codecs.BOM_UTF8):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"{file}, line {line}: not valid {error.encoding.upper()}. Save the file again.") from None
    return _decode_code_page(content, file)


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the file is in one of them."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:_SNIFFED_BYTES]
    if start.count(0) <= _NUL_SHARE_OF_UTF16 * len(start):
        return None
    nul_comes_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if nul_comes_second else "utf-16-be"


def _decode_code_page(content: bytes, file: str) -> tuple[str, str]:
    """Rows that another program added may be in UTF-8 where the rest are not. Each line is then decoded by itself."""
    lines = content.splitlines(keepends=True)
    not_utf8 = [line for line in lines if not _is_utf8(line)]
    page = _guess_code_page(b"".join(not_utf8), file)
    some_are_utf8 = len(not_utf8) < sum(not line.isascii() for line in lines)
    if some_are_utf8 and page in _SINGLE_BYTE_PAGES:  # a double-byte line can be valid UTF-8 by accident
        text = "".join(line.decode("utf-8" if _is_utf8(line) else page) for line in lines)
        return text, f"mixed UTF-8 and {page}"
    return content.decode(page), page


def _is_utf8(line: bytes) -> bool:
    return line.isascii() or line.decode(errors="ignore").encode() == line


def _guess_code_page(content: bytes, file: str) -> str:
    """A table has little text to judge by, so the Western page wins whenever its letters look like words."""
    import charset_normalizer

    western = content.decode("cp1252", errors="replace")
    if "\N{REPLACEMENT CHARACTER}" not in western and not _THREE_ACCENTS_IN_A_ROW.search(western):
        return "cp1252"
    guess = charset_normalizer.from_bytes(content, cp_isolation=_SINGLE_BYTE_PAGES + _DOUBLE_BYTE_PAGES).best()
    if guess is None:
        raise InputError(f"Cannot tell the encoding of {file}. Save it as UTF-8.")
    return guess.encoding

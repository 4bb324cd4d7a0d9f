"""A file's bytes as text, without a silent guess between code pages."""

import codecs
import re
import unicodedata
from pathlib import Path

from countzoo.errors import InputError, warn
from countzoo.memory import require_memory

MAX_FILE_BYTES = 1_000_000_000
MEMORY_PER_BYTE = 15
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What other code pages look like when read as Western European: runs of accented letters (Cyrillic, Greek,
# East Asian), symbols inside words (Central European, DOS, Mac), or letters that Western languages hardly use.
_SYMBOL = "[\x80-\x9f¡-©«¬®-±¶¸¹»-¿‚„†‡ˆ‰‹›ƒ˜™×÷]"
_IMPLAUSIBLE = re.compile(
    rf"[^\x00-\x7f]{{4}}|[^\W\d]({_SYMBOL}|[³²…–—”•])[a-z]|[a-z][À-ÞŽŠŒŸ]|\b[£¥¯Œ][a-z]|[a-z][¹³]\b(?<!m³)|[ðþýÝÐÞ]|[ìòù][a-z]"
)


def first_bytes(path: Path) -> bytes:
    """The start of a file, which shows its format. A path that cannot be read is refused."""
    try:
        if not path.is_file():
            raise InputError(f"There is no file {str(path)!r}. Check the path.")
        with path.open("rb") as stream:
            return stream.read(32)
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path and its permissions.") from None


def check_file(path: Path) -> None:
    first_bytes(path)
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise InputError(
            f"{path.name} has {size / 1e9:.1f} GB and would need {MEMORY_PER_BYTE * size / 1e9:.0f} GB of memory; "
            f"files may have {MAX_FILE_BYTES / 1e9:.0f} GB. Keep only the columns and rows that the model uses."
        )


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode as marked, else as UTF-8 or UTF-16, else as Windows-1252 if the result looks Western European."""
    check_file(path)
    require_memory(MEMORY_PER_BYTE * path.stat().st_size, path.name, "Keep only the columns and rows in use.")
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Use a name such as utf-8, cp1252 or cp1250.") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(
                f"{path.name} is not valid {encoding}. Name the right one with encoding= (--encoding)."
            ) from None
        text = _western(raw, path)
    if "\0" in text:
        raise InputError(f"{path.name} is not a text file. Save it as CSV, xlsx or Parquet.")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " "))


def _western(raw: bytes, path: Path) -> str:
    text = raw.decode("cp1252", errors="replace")
    if "\0" not in text and (odd := re.search("\ufffd", text) or _IMPLAUSIBLE.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        sample = text[max(0, odd.start() - 6) : odd.end() + 6]
        raise InputError(
            f"{path.name} is not UTF-8, and its code page is unclear: as Windows-1252, line {line} reads {sample!r}. "
            "Name it with encoding= (--encoding), such as cp1252, cp1250 or cp1251, or save the file as UTF-8."
        )
    if "\0" not in text and (word := re.search(r"\w*[^\x00-\x7f\xa0]\w*", text)):
        warn(f"{path.name} was read as Windows-1252. If {word[0]!r} looks wrong, name its encoding= (--encoding).")
    return text

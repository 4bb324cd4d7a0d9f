"""Compressed files and zip archives, opened within the limits on size."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from countzoo.data.files.text import MAX_FILE_BYTES, MEMORY_PER_BYTE, check_file, first_bytes
from countzoo.data.names import find_column
from countzoo.errors import InputError, listing
from countzoo.memory import free_host_memory

_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSED |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_TABLES = re.compile(r"\.(csv|tsv|txt|dat|tab|xls[xm]?|ods|parquet|dta|z?sav|sas7bdat|xpt|rds|rda|rdata)(\.gz)?$", re.I)
_ABOUT = re.compile(
    r"read_?me|liesmich|leeme|lisezmoi|meta_?dat|licen[cs]e|codebook|dictionary|(^|\W|_)(notes|info)\b", re.I
)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_MOST_LAYERS = 3
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


@contextmanager
def unpacked(file: Path, sheet: str | None) -> Iterator[tuple[Path, str | None]]:
    """The plain file inside any compression or archive, and `sheet` unless it picked the archive's member."""
    check_file(file)
    with ExitStack() as stack:
        for _ in range(_MOST_LAYERS + 1):
            signature = first_bytes(file)
            opener = next((opener for mark, opener in _COMPRESSED.items() if signature.startswith(mark)), None)
            if opener is None and not (signature.startswith(b"PK\3\4") and _is_archive(file)):
                break
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            try:
                if opener is None:
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    member, sheet = _member(archive, file.name, sheet)
                    require_expandable(member.file_size, file.name)
                    name, stream = PurePosixPath(member.filename.replace("\\", "/")).name, archive.open(member)
                else:
                    name, stream = re.sub(r"(?i)(?<=\w)\.(gz|bz2|xz)$", "", file.name), opener(file)
                file = _copied(stack.enter_context(stream), folder / name.replace(":", "_"), file.name)
            except _DAMAGE as error:
                raise InputError(f"{file.name} cannot be unpacked ({error}). Download it again.") from None
        else:
            raise InputError(f"{file.name} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
        yield file, sheet


def require_expandable(size: int, name: str, room: int | None = None) -> None:
    room = _room() if room is None else room
    if size > room:
        raise InputError(
            f"{name} expands to more than {room / 1e9:.2f} GB, the most that can be read with the memory that is "
            "free. Keep only the columns and rows that the model uses."
        )


def _room() -> int:
    return min(MAX_FILE_BYTES, free_host_memory() // MEMORY_PER_BYTE)


def _copied(stream: Any, target: Path, name: str) -> Path:
    room = _room()
    with target.open("wb") as copy:
        while chunk := stream.read(1 << 22):
            require_expandable(copy.tell() + len(chunk), name, room)
            copy.write(chunk)
    return target


def _is_archive(file: Path) -> bool:
    """A workbook is a zip too, and a damaged zip is left to the workbook's reader to name."""
    try:
        with zipfile.ZipFile(file) as archive:
            return not _WORKBOOK_PARTS & set(archive.namelist())
    except _DAMAGE:
        return False


def _member(archive: zipfile.ZipFile, name: str, sheet: str | None) -> tuple[zipfile.ZipInfo, str | None]:
    files = [entry for entry in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.)", entry)]
    tables = [entry for entry in files if _TABLES.search(entry)]
    if sheet is not None:
        stems = {PurePosixPath(entry).stem: entry for entry in tables}
        if chosen := find_column(files, sheet) or stems.get(find_column(stems, sheet)):
            return archive.getinfo(chosen), None
    tables = [entry for entry in tables if not _ABOUT.search(PurePosixPath(entry).name)] or tables
    if len(tables) != 1:
        raise InputError(
            f"{name} holds {listing(tables or files, 20) or 'nothing'}, and not just one table. Pick one with sheet= "
            "(--sheet)."
        )
    return archive.getinfo(tables[0]), sheet

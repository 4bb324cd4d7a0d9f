"""Files whose columns carry their own types: Parquet, Stata, SPSS, SAS and R."""

import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.files.text import MAX_FILE_BYTES, first_bytes
from countzoo.data.names import find_column
from countzoo.errors import InputError, listing
from countzoo.memory import require_memory

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0"], "R data"),
}
_SUFFIXES = {".parquet": "Parquet", ".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS", ".sas7bdat": "SAS"}
_SUFFIXES |= dict.fromkeys([".rds", ".rda", ".rdata"], "R data")


def typed_format(file: Path) -> str | None:
    signature = first_bytes(file)
    by_content = (kind for mark, kind in _SIGNATURES.items() if signature.startswith(mark))
    return next(by_content, _SUFFIXES.get(file.suffix.lower()))


def typed_frame(file: Path, kind: str, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    """`sheet` names the data frame in an R workspace."""
    try:
        if kind == "Parquet":
            _require_room(_parquet_bytes(file), file)
            frame = pd.read_parquet(file)
        elif kind == "Stata":
            frame = pd.read_stata(file)
        elif kind == "R data":
            frame = _r_frame(file, sheet, encoding)
        else:
            frame = _readstat_frame(file, kind, encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Every reader raises many types for a damaged file.
        raise InputError(f"{file.name} cannot be read as {kind}: {error}") from None
    frame = frame.reset_index(drop=frame.index.names == [None])
    return frame.rename(columns=lambda name: str(name).strip())


def r_objects(file: Path, encoding: str | None = None) -> dict[str, Any]:
    """The objects in an .rda or .rds file, by name. spdep's neighbour lists become mappings. No R code is run."""
    rdata = _library("rdata", file)

    def moments(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit).array

    def neighbours(lists: Any, attributes: Any) -> dict[Any, list[Any]]:
        ids = list(attributes.get("region.id", range(1, len(lists) + 1)))
        return {ids[row]: [ids[int(other) - 1] for other in others if other] for row, others in enumerate(lists)}

    classes = {"Date": moments("D"), "POSIXct": moments("s"), "nb": neighbours}
    workspace = first_bytes(file).startswith(b"RD")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_file(file, extension=".rda" if workspace else ".rds")
        content = rdata.conversion.convert(
            parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}, default_encoding=encoding or "utf-8"
        )
    return {str(name): value for name, value in content.items()} if workspace else {file.stem: content}


def _r_frame(file: Path, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    frames = {name: value for name, value in r_objects(file, encoding).items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{file.name} holds no data frame. Convert it in R with as.data.frame(), and save it again.")
    chosen = list(frames) if sheet is None else [find_column(frames, sheet)]
    if len(chosen) > 1 or None in chosen:
        raise InputError(f"{file.name} has the data frames {listing(frames, 20)}. Pick one with sheet= (--sheet).")
    frame = frames[chosen[0]]
    for name, column in frame.items():
        if isinstance(column.dtype, pd.StringDtype):
            frame[name] = column.astype(object).where(column.notna(), np.nan).infer_objects()
        elif isinstance(column.dtype, pd.Int32Dtype):
            frame[name] = column.astype(float if column.hasnans else np.int64)
    # Row names that are not just numbers often hold the areas' ids.
    named = frame.index.dtype.kind not in "iu" and not frame.index.astype(str).str.isdecimal().all()
    return frame.rename_axis("row_name" if named else None)


def _readstat_frame(file: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    library = _library("pyreadstat", file)
    read = getattr(library, {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}[kind])
    about = read(str(file), encoding=encoding, metadataonly=True)[1]
    _require_room(32 * (about.number_rows or 0) * about.number_columns, file)
    frame, about = read(str(file), encoding=encoding, dates_as_pandas_datetime=True)
    for name, labels in about.variable_value_labels.items():
        # Labels for some values only, such as "99 or more", leave a column of numbers.
        if frame[name].dropna().isin(list(labels)).all() and len(set(labels.values())) == len(labels):
            frame[name] = pd.Categorical(frame[name].map(labels), [labels[value] for value in sorted(labels)])
    return frame


def _library(name: str, file: Path) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f'Reading {file.name} needs {name}. Install countzoo with its "formats" extra, or run: pip install {name}'
        ) from None


def _parquet_bytes(file: Path) -> int:
    """The table's size once read. Runs and dictionaries can make it any multiple of the file's."""
    from pyarrow import compute, parquet, types

    with parquet.ParquetFile(file) as source:
        groups = [source.metadata.row_group(group) for group in range(source.num_row_groups)]
        widths = [max(source.schema.column(place).length, 8) for place in range(len(source.schema))]
        size = sum(
            group.column(place).num_values * width + group.column(place).total_uncompressed_size
            for group in groups
            for place, width in enumerate(widths)
        )
        kinds = (types.is_string, types.is_large_string, types.is_binary, types.is_large_binary)
        texts = [field.name for field in source.schema_arrow if any(kind(field.type) for kind in kinds)]
    _require_room(size, file)
    with parquet.ParquetFile(file, read_dictionary=texts) as source:
        for column in source.read(texts).columns:
            for chunk in column.chunks:
                if types.is_dictionary(chunk.type):
                    size += compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    return int(size)


def _require_room(size: int, file: Path) -> None:
    remedy = "Keep only the columns and rows that the model uses."
    if size > max(MAX_FILE_BYTES, 100 * file.stat().st_size):
        raise InputError(
            f"{file.name} expands to {size / 1e9:,.1f} GB; the limit is {MAX_FILE_BYTES / 1e9:.0f} GB. {remedy}"
        )
    require_memory(4 * size, file.name, remedy)

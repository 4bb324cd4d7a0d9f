"""Saved results: a zip of one JSON document and NumPy arrays, with nothing in it that can run."""

import json
import math
import os
import platform
import zipfile
import zlib
from abc import ABC, abstractmethod
from importlib import metadata
from typing import Any

import numpy as np

from countzoo.data.files.atomic import atomic_file
from countzoo.errors import InputError, already_accepted, check_path
from countzoo.inference.running.runtime import resolve_seed
from countzoo.memory import require_memory
from countzoo.results.checks import Checks
from countzoo.results.codec import Storable, decode, encode
from countzoo.results.summary import Summary
from countzoo.version import __version__

FORMAT_VERSION = 2
_DOCUMENT = "countzoo.json"
_RECORDED = ("jax", "numpy", "numpyro", "pandas", "formulaic")
_ARRAY_HEADERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}


def current_versions() -> dict[str, str]:
    versions = {"countzoo": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _RECORDED}


class Result(Storable, ABC):
    """Something that users keep."""

    saved_versions: dict[str, str] | None = None

    @property
    def versions(self) -> dict[str, str]:
        """The versions of countzoo and its main dependencies that computed this result."""
        return self.saved_versions or current_versions()

    @abstractmethod
    def summary(self) -> Summary: ...

    def check(self, seed: int | None = 0) -> Checks:
        """Compare the data with 499 sets simulated from the model, and say what would mend a mismatch.

        Gives a row for each of `dispersion`, `zeros`, `tail`, `shared_time`, `serial` and `spatial` that applies, with
        its `observed` and `expected` value, `p_value`, whether it is `ok`, and any `advice`. A check fails if its
        p-value is below 0.05 divided by the number of checks, and the difference is not small. A fit that failed
        raises InputError.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("cases ~ season(52)", cz.load_example("measles_bavaria"), time="t", family="nb")
        >>> bool(model.fit().check().loc["serial", "ok"])
        False
        """
        return self.checked(resolve_seed(seed))

    @abstractmethod
    def checked(self, seed: int) -> Checks:
        """`check`, as each kind of result does it."""

    def alarms(self) -> list[str]:
        """Any reasons for care that the result knows of without its checks."""
        return []

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its model and data, for `countzoo.load`. An existing file is replaced.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.fit().save("sids.countzoo")
        >>> cz.load("sids.countzoo").method
        'laplace'
        """
        with (
            atomic_file(path) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):

            def store(array: np.ndarray) -> str:
                name = f"arrays/{len(archive.filelist)}.npy"
                with archive.open(name, "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)
                return name

            document = {"format": FORMAT_VERSION, "versions": self.versions, "content": encode(self, store)}
            archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    def _shown(self) -> Summary:
        return self.summary()


def read_archive(path: str | os.PathLike[str]) -> Any:
    """The result in a saved file. The classes that it names must have been imported."""
    name = repr(str(check_path(path)))
    try:
        with zipfile.ZipFile(path) as archive:
            # Parsed JSON takes many times the room of its text, and an array is copied into its frame.
            sizes = [entry.file_size * (30 if entry.filename == _DOCUMENT else 2) for entry in archive.filelist]
            require_memory(sum(sizes), name, "Use a larger machine.")
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] > FORMAT_VERSION:
                raise InputError(
                    f"{name} was saved by countzoo {document['versions']['countzoo']} in format {document['format']}, "
                    f"newer than this version reads ({FORMAT_VERSION}). Upgrade countzoo."
                )

            unread = {entry.filename: entry.file_size for entry in archive.filelist}

            def fetch(entry: str) -> np.ndarray:
                with archive.open(entry) as file:
                    shape, _, dtype = _ARRAY_HEADERS[np.lib.format.read_magic(file)](file)
                    # Each entry is read once and holds what it declares, so the sizes above bound the memory.
                    if math.prod(shape) * max(dtype.itemsize, 1) > unread.pop(entry):
                        raise EOFError
                    file.seek(0)
                    return np.lib.format.read_array(file, allow_pickle=False)

            with already_accepted():
                result = decode(document["content"], fetch)
            result.saved_versions = document["versions"]
            return result
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} expands beyond the free memory. Use a larger machine.") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot open {name}: {error.strerror}. Check the path.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{name} is truncated, damaged or not a saved countzoo result. Copy or save it again."
        ) from error

"""The output folder. It holds one run, whose files appear together at the end and never take a user's file's place."""

import hashlib
import html
import json
import re
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from countzoo.errors import InputError, listing, warn

MANIFEST, _LOCK, _DRAFT = ".countzoo-files.json", ".countzoo-lock", ".countzoo-draft"
_PREFIXES = ("", "posterior_", "backtest_")
# What version 0.1, which kept no manifest, may have written beside a result.
_UNLISTED_TABLES = (  # noqa: SIM905
    "params predictions new_predictions analytic_mse totals scenario exceedance forecast search series scores "
    "details hubverse agents weights clusters forecasts"
).split()


class Folder:
    """A folder that this run has locked. The run writes to `draft`, and `publish` moves that into place."""

    def __init__(self, path: Path, inputs: Collection[Path], overwrite: bool) -> None:
        self.path, self.draft = path, path / _DRAFT / "new"
        self._inputs, self._overwrite = inputs, overwrite

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse, before any work, a folder with another run or with other files under the `names` to be written."""
        taken = [self.path / name for name in names if _exists(self.path / name)]
        if inputs := [str(file) for file in taken if self._is_input(file)]:
            raise InputError(
                f"The results would replace {listing(inputs)}, which this command reads. Choose another --out, or "
                "rename that file."
            )
        if folders := [str(file) for file in taken if file.is_dir()]:
            raise InputError(f"{listing(folders)} is a folder, where a result should go. Choose another --out.")
        if self._overwrite:
            return
        if self.earlier_run():
            raise InputError(f"{self.path} already holds results. Choose another --out, or add --overwrite.")
        if taken:
            raise InputError(
                f"{self.path} already holds {listing(file.name for file in taken)}. Choose another --out, or add "
                "--overwrite."
            )

    def earlier_run(self) -> set[str]:
        """The files that an earlier run wrote here, and that nobody has changed since."""
        if not (self.path / MANIFEST).exists():
            return {name for prefix in _PREFIXES for name in self._unlisted_run(prefix)}
        return {name for name, digest in self._listed().items() if _digest(self.path / name) == digest}

    def publish(self) -> None:
        """Replace the earlier run by the draft: wholly or, after an error, not at all."""
        earlier = {name for name in self.earlier_run() if not self._is_input(self.path / name)}
        discarded = self.draft.with_name("old")
        discarded.mkdir()
        leaving = [name for name in (*sorted(earlier), MANIFEST) if _exists(self.path / name)]
        moves, digests, notes = [(self.path / name, discarded / name) for name in leaving], {}, []
        for file in sorted(self.draft.iterdir()):
            target = self.path / file.name
            if file.name not in earlier and _exists(target):
                if self._overwrite and not self._is_input(target) and not target.is_dir():
                    moves.append((target, _free_name(target, "kept")))
                    notes.append(f"{target} was not as countzoo wrote it, so it is kept as {moves[-1][1].name}.")
                else:
                    target = _free_name(target, "countzoo")
                    notes.append(f"{self.path / file.name} stays as it is; this run's is {target.name}.")
            moves.append((file, target))
            digests[target.name] = _digest(file)
        changed = [name for name in self._listed() if name not in {*earlier, *digests} and _exists(self.path / name)]
        if changed:
            notes.append(
                f"{listing(changed)} in {self.path} is not from this run. It stays, as you changed or read it."
            )
        (self.draft / MANIFEST).write_text(json.dumps(digests, indent=1))
        _move_all([*moves, (self.draft / MANIFEST, self.path / MANIFEST)])
        for note in notes:
            warn(note)

    def rescue(self) -> Path | None:
        """Move the draft of a run that failed to a temporary folder, if it holds a saved result."""
        if not any(self.draft.glob("*.countzoo")):
            return None
        return Path(shutil.move(self.draft, Path(tempfile.mkdtemp(prefix="countzoo-")) / "unfinished"))

    def _is_input(self, file: Path) -> bool:
        return file.exists() and any(source.exists() and source.samefile(file) for source in self._inputs)

    def _listed(self) -> dict[str, str]:
        try:
            listed = json.loads((self.path / MANIFEST).read_text())
            return {name: digest for name, digest in listed.items() if name == Path(name).name and digest}
        except (OSError, ValueError, AttributeError):
            return {}

    def _unlisted_run(self, prefix: str) -> Iterator[str]:
        """Without a manifest: tables written between a result and its report, and the figures in that report."""
        result, report = self.path / f"{prefix}result.countzoo", self.path / f"{prefix}report.html"
        if not (result.is_file() and (self.path / f"{prefix}params.csv").is_file()):
            return
        page = report.read_text("utf-8", "replace") if report.is_file() else ""
        # Excel copies of an earlier run were left behind, so age does not count for the two tables of every run.
        always = [f"{prefix}{table}.{ending}" for table in _UNLISTED_TABLES[:2] for ending in ("csv", "xlsx")]
        yield from (name for name in (result.name, report.name, *always) if (self.path / name).is_file())
        tables = [f"{prefix}{table}.{ending}" for table in _UNLISTED_TABLES[2:] for ending in ("csv", "xlsx")]
        figures = [prefix + figure_name(html.unescape(heading)) for heading in re.findall("<h2>(.*?)</h2>", page)]
        yield from (name for name in figures if (self.path / name).is_file())
        for file in (self.path / name for name in (*tables, f"{prefix}animation.gif")):
            if page and file.is_file() and result.stat().st_mtime <= file.stat().st_mtime <= report.stat().st_mtime:
                yield file.name


@contextmanager
def claimed(path: Path, inputs: Collection[Path], overwrite: bool) -> Iterator[Folder]:
    """The folder, locked against other runs. A run that publishes nothing leaves no trace."""
    from filelock import FileLock, Timeout

    lock, folder = FileLock(path / _LOCK, blocking=False), Folder(path, inputs, overwrite)
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"--out {path} is a file. Name a folder.")
        created = [place for place in (path, *path.parents) if not place.exists()]
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {path}. Wait for it to end, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another --out.") from None
    try:
        # A run that was killed leaves its draft.
        shutil.rmtree(path / _DRAFT, ignore_errors=True)
        folder.draft.mkdir(parents=True)
        yield folder
    finally:
        shutil.rmtree(path / _DRAFT, ignore_errors=True)
        # The file goes while it is still locked, so that no later run can lock a file that is about to vanish.
        with suppress(OSError):
            (path / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for place in created:
                place.rmdir()


def figure_name(heading: str) -> str:
    return re.sub(r"\W+", "_", heading.lower()).strip("_") + ".png"


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise


def _exists(file: Path) -> bool:
    return file.is_symlink() or file.exists()


def _free_name(file: Path, word: str) -> Path:
    names = (file.with_stem(f"{file.stem}-{word}{f'-{n}' * (n > 1)}") for n in count(1))
    return next(name for name in names if not _exists(name))


def _digest(file: Path) -> str | None:
    if file.is_symlink() or not file.is_file():
        return None
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()

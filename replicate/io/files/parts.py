"""The files that a path stands for: the matches of a glob, and the members of a zip."""

import bz2
import fnmatch
import glob
import gzip
import lzma
import os
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

from replicate.errors import ReplicateError, first_line, listing, warn
from replicate.io.files.file import File
from replicate.io.files.partitions import Partition, partition_of
from replicate.io.files.stamp import Stamp
from replicate.io.store import NoRoom
from replicate.io.stored import SIDECAR_ENDING

_COMPRESSIONS: dict[str, Callable[[IO[bytes]], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_GZIP_START = b"\x1f\x8b"
_COPIED_BYTES = 1 << 20
R_ENDINGS = (".rds", ".rda", ".rdata")
# What agencies pack beside their data: documents and programs by their endings, and notes by a word of their names.
_DOCUMENTS = {".pdf", ".doc", ".docx", ".rtf", ".htm", ".html", ".md", ".xml", ".xsl", ".json", ".png", ".jpg", ".log"}
_DOCUMENTS |= {".sas", ".sps", ".do", ".dct", ".r", ".py", ".cbk", ".sas7bcat"}
_NOTES = re.compile(
    r"read[-_ ]?me|code[-_ ]?book|(?<![a-z])(?:notes?|licen[cs]e|(?:data)?dictionary|layout|docs?|documentation|"
    r"contents|manifest|changelog|changes|citation|errata|metadata|terms|about|info)(?![a-z])"
)


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:  # A fork must leave its parent's files.
        shutil.rmtree(folder, ignore_errors=True)


class Part:
    """One file, which may be compressed or lie in a zip. Its temporary copies last as long as it does."""

    def __init__(
        self, path: Path, member: str | None = None, partition: Partition | None = None, stamp: Stamp | None = None
    ) -> None:
        self.path, self.member = path, member
        self.partition = partition or partition_of(PurePosixPath(member or "").parent.parts)
        self.label = repr(path.name) if member is None else f"{member!r} in {path.name!r}"
        # Some agencies' members have a space after the ending.
        name = PurePosixPath((member or path.name).strip().lower())
        self._compression = _COMPRESSIONS.get(name.suffix)
        self.ending = (name.with_suffix("") if self._compression else name).suffix
        self._said: set[str] = set()
        self.stamp = stamp or Stamp(path)
        self.is_loaded = False  # whether all its rows are in memory
        self.companions: list[Stamp] = []  # of the files that describe it

    def __getstate__(self) -> dict[str, Any]:
        """The temporary copies are this process's alone."""
        return {name: value for name, value in vars(self).items() if name not in ("_folder", "unpacked")}

    @property
    def packed(self) -> bool:
        return self.member is not None or self._compression is not None

    def require_unchanged(self) -> None:
        """What was learnt of the file, and what was copied from it, must still hold."""
        self.stamp.require_unchanged(may_be_gone=self.is_loaded)
        for stamp in self.companions:
            stamp.require_unchanged(may_be_gone=True)

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            warn(message)
            self._said.add(topic)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked as they are read."""
        try:
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(open(self.path, "rb"))
                if self.member is not None:
                    stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.member))
                elif self._compression is None and stream.read(2) == _GZIP_START:
                    self._compression = gzip.open
                stream.seek(0)
                if self._compression is not None:
                    stream = stack.enter_context(self._compression(stream))
                yield stream
        # RuntimeError is how zipfile reports a password or a method that it lacks.
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
            way_out = (
                " If it is cut short, fetch it again; otherwise unpack it with another program." if self.packed else ""
            )
            raise ReplicateError(f"Cannot read {self.label}: {first_line(error)}.{way_out}") from error

    def chunks(self, size: int) -> Iterator[bytes]:
        with self.open() as stream:
            while chunk := stream.read(size):
                yield chunk

    @cached_property
    def _folder(self) -> Path:
        folder, self._process = Path(tempfile.mkdtemp(prefix="replicate-")), os.getpid()
        weakref.finalize(self, _remove, folder, self._process)
        return folder

    def remove_copies(self) -> None:
        if "_folder" in vars(self):
            _remove(self._folder, self._process)

    def copy(self, ending: str, content: Iterable[bytes | memoryview]) -> Path:
        """A temporary file for a reader that cannot take this one as it is. Only the user can open it."""
        try:
            handle, name = tempfile.mkstemp(ending, dir=self._folder)
            try:
                with open(handle, "wb") as copy:
                    copy.writelines(content)
            except BaseException:
                os.unlink(name)
                raise
        except OSError as error:
            raise NoRoom.of(self.label, error) from error
        return Path(name)

    @cached_property
    def unpacked(self) -> Path:
        """A plain file, for readers that need to seek."""
        return self.copy(self.ending, self.chunks(_COPIED_BYTES)) if self.packed else self.path

    def with_ending(self, ending: str) -> Path:
        """The plain file, for readers that go by its name."""
        if self.unpacked.suffix.lower() == ending:
            return self.unpacked
        try:
            link = self._folder / f"link{ending}"
            link.symlink_to(self.unpacked)
        except OSError:  # Windows lets few users make links
            return self.copy(ending, self.chunks(_COPIED_BYTES))
        return link

    def _companion(self, path: Path) -> bytes:
        self.companions.append(Stamp(path))
        return path.read_bytes()

    def beside(self, ending: str) -> tuple[str, bytes] | None:
        """The name and content of the file that has this one's name with another ending, in any letter case."""
        own = PurePosixPath((self.member or self.path.name).strip())
        own = own.with_suffix("") if own.suffix.lower() in _COMPRESSIONS else own
        wanted = own.with_suffix(ending)
        if self.member is not None:
            with zipfile.ZipFile(self.path) as archive:
                for name in archive.namelist():
                    if name.lower() == str(wanted).lower():
                        return name, archive.read(name)
        for path in sorted(self.path.parent.iterdir()):
            if path.name.lower() == wanted.name.lower():
                return path.name, self._companion(path)
        return None

    def sidecar(self) -> tuple[str, bytes] | None:
        """The name and content of the description that was written beside this file, before any packing."""
        if self.member is not None:
            with zipfile.ZipFile(self.path) as archive:
                name = self.member + SIDECAR_ENDING
                return (name, archive.read(name)) if name in archive.namelist() else None
        written = self.path.stem if self.path.suffix.lower() in _COMPRESSIONS else self.path.name
        path = self.path.with_name(written + SIDECAR_ENDING)
        return (str(path), self._companion(path)) if path.exists() else None


def _in_any_case(ending: re.Match[str]) -> str:
    return "".join(f"[{letter.lower()}{letter.upper()}]" if letter.isalpha() else letter for letter in ending[0])


def _is_marker(path: Path) -> bool:
    """Such as Spark's _SUCCESS and _temporary, and checksums. A partition's name may start with _ too."""
    return any(name.startswith(("_", ".")) and "=" not in name for name in path.parts)


def _files_of_folder(folder: Path) -> list[tuple[Path, Partition]]:
    """A folder is one table if it is partitioned, or holds only Parquet or Arrow files, as Spark writes it."""
    if (
        (folder / "_delta_log").exists()
        or (folder / ".hoodie").exists()
        or any(folder.glob("metadata/*.metadata.json"))
    ):
        raise ReplicateError(
            f"{str(folder)!r} is a Delta, Iceberg or Hudi table, whose files may hold rows that were deleted. Open it "
            "with Polars, DuckDB or Spark, and pass the frame."
        )
    inside = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    paths = [path for path in inside if not _is_marker(path) and not path.name.endswith(SIDECAR_ENDING)]
    is_partitioned = all(path.parent.parts and all("=" in name for name in path.parent.parts) for path in paths)
    is_columnar = all(len(path.parts) == 1 and path.suffix.lower() in (".parquet", ".pq", ".arrow") for path in paths)
    if not paths or not (is_partitioned or is_columnar):
        example = str(folder / "*.parquet")
        raise ReplicateError(f"{str(folder)!r} is a folder. Name its files, as in {example!r}.")
    return [((folder / path).absolute(), partition_of(path.parent.parts)) for path in paths]


def _matching_files(pattern: str) -> list[tuple[Path, Partition]]:
    """Each with its partition, which the folders tell from the first wildcard on."""
    if os.path.isdir(pattern):
        return _files_of_folder(Path(pattern))
    matches = [pattern]
    if not os.path.exists(pattern):
        # "*.csv" must not pass over B.CSV, or a part of the sample would be lost.
        any_case = re.sub(r"(?:\.[A-Za-z0-9]+)+$", _in_any_case, pattern) if re.search(r"[*?\[]", pattern) else pattern
        matches = sorted(glob.glob(any_case, recursive=True))
    names = Path(pattern).parts
    fixed = next((place for place, name in enumerate(names) if re.search(r"[*?\[]", name)), len(names))
    found = [Path(match) for match in matches if not match.endswith(SIDECAR_ENDING) and not os.path.isdir(match)]
    # Absolute, so that a survey outlives a change of working directory.
    paths = [(path.absolute(), partition_of(path.parent.parts[fixed:])) for path in found if path.name != "_SUCCESS"]
    if not paths:
        raise ReplicateError(f"There is no file {pattern!r}. Check the path; the working directory is {os.getcwd()!r}.")
    return paths


def _is_named(member: str, pattern: str) -> bool:
    forms = (member.strip().lower(), PurePosixPath(member).name.strip().lower())
    return any(form == pattern.lower() or fnmatch.fnmatchcase(form, pattern.lower()) for form in forms)


def _is_note(part: Part) -> bool:
    return bool(_NOTES.search(PurePosixPath(str(part.member)).name.lower()))


def _data_members(members: list[Part], sizes: dict[str, int], is_readable: Callable[[Part], bool]) -> list[Part]:
    """Those that hold the data. Where that is in doubt there are none, so that the user is asked."""
    others = [part for part in members if part.ending not in _DOCUMENTS]
    # A table that is named like notes is the data if nothing else could be.
    candidates = [part for part in others if not _is_note(part)] or [part for part in others if part.ending != ".txt"]
    readable = [part for part in candidates if is_readable(part)]
    chosen = [part for part in readable if part.ending != ".txt"] or readable
    largest = max((sizes[str(part.member)] for part in chosen), default=0)
    unknown = [part for part in candidates if part not in readable and sizes[str(part.member)] > largest]
    if not chosen or (unknown and chosen[0].ending == ".txt"):
        return []
    passed = [part for part in others if part not in chosen and (is_readable(part) or part in unknown)]
    if unread := [part.member for part in passed if "readme" not in str(part.member).lower()]:
        zip_name = chosen[0].path.name
        warn(f"Passed over {listing(unread)} in {zip_name!r}. To choose what is read, pass member= to rp.file.")
    return chosen


def _members(whole: Part, wanted: str | None, is_readable: Callable[[Part], bool]) -> list[Part]:
    path = whole.path
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist() if not entry.is_dir()}
    except zipfile.BadZipFile as error:
        raise ReplicateError(f"{path.name!r} is not a zip, or is cut short. Fetch it again.") from error
    # macOS adds a hidden twin of each file.
    names = [
        name for name in sorted(sizes) if not (PurePosixPath(name).name[0] == "." or name.endswith(SIDECAR_ENDING))
    ]
    members = {name: Part(path, name, stamp=whole.stamp) for name in names}
    if wanted is None:
        parts = _data_members(list(members.values()), sizes, is_readable)
    else:
        parts = [members[wanted]] if wanted in members else [members[name] for name in names if _is_named(name, wanted)]
    if not parts:
        sought = "no data file of a known kind" if wanted is None else f"nothing named {wanted!r}"
        raise ReplicateError(
            f"{path.name!r} holds {sought}, but {listing(names) or 'nothing'}. To name one, pass member= to rp.file."
        )
    return parts


def find_parts(file: File, is_readable: Callable[[Part], bool]) -> list[Part]:
    """Of a zip, the members that are asked for, or else those that can be read and are not notes."""
    parts: list[Part] = []
    for path, partition in _matching_files(file.path):
        part = Part(path, partition=partition)
        if path.suffix.lower() == ".zip":
            parts += _members(part, file.member, is_readable)
        elif file.member is None or part.ending in R_ENDINGS or file.format in ("rds", "rda"):
            parts.append(part)
        else:
            raise ReplicateError(f"member= does not apply to {path.name!r}, which is not a zip. Leave it out.")
    return parts


def way_to_choose(parts: list[Part]) -> str:
    if members := [part.member for part in parts if part.member is not None]:
        return f"To choose among {listing(members)}, pass member= to rp.file, with a name or a pattern."
    return "Narrow the pattern."


def require_same_columns(parts: list[Part], headers: list[list[str]]) -> None:
    for part, header in zip(parts, headers, strict=True):
        if odd := sorted(set(header) ^ set(headers[0])):
            raise ReplicateError(
                f"{part.label} has other columns than {parts[0].label}, so they cannot be stacked: only one has "
                f"{listing(odd, 4)}. {way_to_choose(parts)}"
            )

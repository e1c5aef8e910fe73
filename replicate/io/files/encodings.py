"""A text file as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import NoReturn

from replicate.errors import ReplicateError
from replicate.io.files.parts import Part

BLOCK_BYTES = 1 << 18
LONGEST_ROW = 1 << 25
# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {"\ufeff".encode(name): name for name in ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")}
_UNMARKED = {rb"(?:[^\0]\0){2}": "utf-16-le", rb"(?:\0[^\0]){2}": "utf-16-be"}
_BINARY_STARTS = (
    b"PK\x03\x04",
    b"\xd0\xcf\x11\xe0",
    b"%PDF-",
    b"PAR1\x15",
    b"\x28\xb5\x2f\xfd",
    b"<stata_dta>",
    b"$FL2",
)
# Western text has its accents one or two at a time; other scripts, read as cp1252, give runs of them, or odd signs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\xa3\xa5\xb3\xb9\xbe\xbf][a-z]")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")


def count_lines(text: bytes) -> int:
    return text.count(b"\n") + (text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else 0)


def is_utf8(block: bytes) -> bool:
    try:
        return block.isascii() or bool(block.decode())
    except UnicodeDecodeError:
        return False


def read_chunks(part: Part) -> Iterator[bytes]:
    return part.chunks(BLOCK_BYTES)


def whole_lines(chunks: Iterable[bytes], part: Part) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        # A CR at the very end may be half of a CRLF.
        last = chunk.rfind(b"\n")
        end = max(last, chunk.rfind(b"\r", last + 1, -1)) + 1
        if end:
            yield b"".join((rest, memoryview(chunk)[:end]))
        rest = chunk[end:] if end else rest + chunk
        if len(rest) > LONGEST_ROW:
            raise ReplicateError(f"{part.label} has a line of over {LONGEST_ROW >> 20} MB. Check that it is a table.")
    if rest:
        yield rest + b"\n"


def _evident_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show. Windows saves text with a byte-order mark, or as UTF-16."""
    marked = [name for mark, name in _MARKS.items() if start.startswith(mark)]
    unmarked = [name for pattern, name in _UNMARKED.items() if re.match(pattern, start)]
    return next(iter(marked + unmarked), None)


def decoded(content: bytes, errors: str = "strict") -> str:
    """The text of a whole small file, which is UTF-8 unless its first bytes show otherwise."""
    return content.decode(_evident_encoding(content) or "utf-8", errors).removeprefix("\ufeff")


def find_encoding(part: Part, given: str | None) -> str | None:
    """What the file marks, or else what was given. None leaves it to the text."""
    with part.open() as stream:
        start = stream.read(16)
    if start.startswith(_BINARY_STARTS):
        raise ReplicateError(
            f"{part.label} is not text, though its name says so. Give it the ending of its format, or pass format= "
            "to rp.file."
        )
    name = _evident_encoding(start) or given
    return name and codecs.lookup(name).name.removesuffix("-sig")


def _transcode(part: Part, encoding: str) -> Iterator[bytes]:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for chunk in read_chunks(part):
            text = decoder.decode(chunk).encode()
            line += count_lines(text)
            yield text
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += count_lines(error.object[: error.start].decode(encoding, "replace").encode())
        raise ReplicateError(
            f"Line {line:,} of {part.label} is not valid in the encoding {encoding!r}. Correct that line, or pass "
            "another encoding= to rp.file."
        ) from error


def _first_fault(block: bytes, line: int) -> tuple[int, bytes]:
    """The number of the first line that is not UTF-8, and the word at fault."""
    place, text = next((place, text) for place, text in enumerate(block.splitlines()) if not is_utf8(text))
    return line + place, next(word for word in re.split(rb'[\t ,;|"]', text) if not is_utf8(word))[:40]


def _refuse(part: Part, block: bytes, line: int, mixed: bool) -> NoReturn:
    line, word = _first_fault(block, line)
    fault = f"Line {line:,} of {part.label} is not UTF-8 (at {word.decode(errors='replace')!r})"
    if mixed:
        raise ReplicateError(f"{fault}, though other text in it is. Correct that line, or pass encoding= to rp.file.")
    from charset_normalizer import from_bytes

    sample = b"\n".join([text for text in block.splitlines() if not text.isascii()][:200])
    guesses = [f"{word.decode(match.encoding, 'replace')!r} in {match.encoding!r}" for match in from_bytes(sample)]
    raise ReplicateError(
        f"{fault}, and the file does not say what its encoding is. To name it, pass encoding= to rp.file."
        + (f" That word would be {', '.join(guesses[:3])}." if guesses else "")
    )


def _utf8_or_western(part: Part) -> Iterator[bytes]:
    line, seen_utf8 = 1, False
    western: tuple[bytes, int] | None = None
    for block in whole_lines(read_chunks(part), part):
        if block.isascii():
            yield block
        elif is_utf8(block):
            if western is not None:
                _refuse(part, *western, mixed=True)
            seen_utf8 = True
            yield block
        else:
            if seen_utf8 or _UTF8_LETTER.search(block) or _NOT_WESTERN.search(block):
                lines = (text for text in block.splitlines() if not text.isascii())
                _refuse(part, block, line, mixed=seen_utf8 or any(map(is_utf8, lines)))
            if western is None:
                western, (place, word) = (block, line), _first_fault(block, line)
                part.warn_once(
                    "encoding",
                    f"{part.label} is not UTF-8, and was read in the Windows code page cp1252: line {place:,} has "
                    f"{word.decode('cp1252')!r}. To confirm or change that, pass encoding= to rp.file.",
                )
            yield block.decode("cp1252").encode()
        line += count_lines(block)


def utf8_blocks(part: Part, encoding: str | None) -> Iterator[bytes]:
    """A byte-order mark stays, so that offsets hold in a UTF-8 file itself."""
    return _utf8_or_western(part) if encoding is None else whole_lines(_transcode(part, encoding), part)

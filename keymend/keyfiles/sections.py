"""Text in which the key is framed: by labels and titles above and before it, and by columns beside it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import islice

from keymend.keyfiles import octets
from keymend.keyfiles.base import EMPTY, Found, KeyFileError, at_line
from keymend.keyfiles.cells import digits_in, holds_key, is_remark, is_ruler, words_in
from keymend.keyfiles.choice import Request, is_about_a_key
from keymend.keyfiles.dumps import Lines, before_text, without_text_column
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.framing import Framing
from keymend.keyfiles.runs import read_text

_LABEL = re.compile(
    rb"""\s*"?([A-Za-z][\w .()\[\]/'-]{0,59}?)"?\s*(?:
        :(?![0-9]{2}[:\s,;]) | (?<![0-9]):  # not a clock's
        | (?<=\s)= | =(?=[\w\[({'+-])       # not base64's padding
    )""",
    re.VERBOSE,
)
_NOT_A_LABEL = re.compile(
    rb"""\s*(?:b['"]|bytearray\(|(?:[0-9a-fA-F]{2})+(?:[:|]|\s+(?:[0-9a-fA-F]{2}|\s)))"""
)
# Base64 may start with two slashes, and a dump's text may hold anything.
_COMMENT_LINE = re.compile(rb"\s*(?:[#%]|```|//(?![\w+/]*=*\s*\Z)|//\s*\Z)")
_COMMENT = re.compile(rb"#(?:(?<!\S#)|(?!\S{16})).*|\s(?://|%)(?:\s.*)?\Z|/\*.*?\*/")
_OPENS_A_LIST = re.compile(rb"[\[{]\s*\Z|\A\s*\[\s*[0-9]")
_NO_BITS = "it is text with no bits in it"


@dataclass
class _Section:
    name: str
    lines: Lines = field(default_factory=dict)

    def holds_key(self) -> bool:
        start = [*islice(self.lines.values(), 60)]
        return any(map(holds_key, [*start, b" ".join(start)])) or any(map(octets.LITERAL.fullmatch, start))


def label_of(line: bytes) -> re.Match[bytes] | None:
    return None if _NOT_A_LABEL.match(line) else _LABEL.match(line[:200])


def read_framed(text: bytes, request: Request) -> Found:
    numbered = enumerate(text.split(b"\n"), 1)
    lines = {n: line for n, line in numbered if line.strip(b" \t\f,;|\"'") and not _COMMENT_LINE.match(line)}
    sections = _sections(lines)
    if not sections:
        raise KeyFileError(_NO_BITS if lines else EMPTY)
    if len(sections) == 1:
        return _read_section(sections[0], request)
    of_keys = [at for at, section in enumerate(sections) if not is_about_a_key(section.name)]
    chosen = request.choose([section.name for section in sections], of_keys, "labelled parts")
    return Found.joined([_read_section(sections[at], request.one_key) for at in chosen], "")


def _sections(lines: Lines) -> list[_Section]:
    """Those that may hold key."""
    sections, labelled = [_Section("")], list[int]()
    for number, line in lines.items():
        if label := label_of(line):
            sections.append(_Section(label[1].decode().strip()))
            labelled.append(number)
            line = line[label.end() :]
        if line.strip():
            sections[-1].lines[number] = line
    for section, number in zip(sections[1:], labelled, strict=True):
        if number in section.lines and len(section.lines) > 1 and _is_remark(section):
            del section.lines[number]
            section.name = "" if is_about_a_key(section.name) else section.name
    filled = _joined([section for section in sections if section.lines])
    return [section for section in filled if section.holds_key()] or (filled if len(filled) == 1 else [])


def _joined(filled: list[_Section]) -> list[_Section]:
    """Block 1, block 2 and block 3 are rows of one."""
    stems = [re.sub(r"\d+", "", section.name) for section in filled]
    commonest = max(set(stems), key=stems.count, default="")
    if stems.count(commonest) > 2:
        rows = [section for section, stem in zip(filled, stems, strict=True) if stem == commonest]
        whole = _Section(commonest, {n: line for section in rows for n, line in section.lines.items()})
        filled = [whole, *(section for section, stem in zip(filled, stems, strict=True) if stem != commonest)]
    return filled


def _is_remark(section: _Section) -> bool:
    """Whether what follows a label is no part of the key below it."""
    (number, rest), (_, below) = islice(section.lines.items(), 2)
    own, next_row = _shape_of(rest), _shape_of(below)
    if is_about_a_key(section.name) and (own != next_row or not holds_key(rest)):
        return True
    if holds_key(rest) or octets.LITERAL.fullmatch(rest) or re.search(rb"[\[({]", rest):
        return False
    if len(rest.strip()) >= 8 and _mostly_hex(rest) and abs(len(rest.strip()) - len(below.strip())) <= 3:
        return False
    if own == next_row and 1 < sum(own) < 8:
        raise at_line(number, "the value after the label may be key or not; remove the label")
    return set(own) != set(next_row) or sum(own) <= 1


def _read_section(section: _Section, request: Request) -> Found:
    lines, header = dict(section.lines), None
    middle = next(islice(lines.values(), len(lines) // 2, None))
    for number, line in section.lines.items():
        if not _is_title(line, middle if len(lines) > 2 else [*lines.values()][-1]):
            break
        header = None if is_ruler(line) else line if re.search(rb"\w", line) else header
        del lines[number]
    if not lines:
        raise KeyFileError(_NO_BITS)
    if octets.LITERAL.fullmatch(next(iter(lines.values()))):
        return read_text(Chunk(b"\n".join(lines.values()), min(lines)), request)
    dump = without_text_column(lines)
    stripped = {number: _COMMENT.sub(b"", line) for number, line in (dump or lines).items()}
    if not (lines := {number: line for number, line in stripped.items() if line.strip()}):
        raise KeyFileError(_NO_BITS)
    return Framing(header, lines, request).read(text_column=dump is not None)


def _is_title(line: bytes, row: bytes) -> bool:
    """`row` is a typical one."""
    if not line.strip(b"-=* \t") or is_ruler(line):
        return True
    if octets.LITERAL.fullmatch(line) or before_text(line) or _OPENS_A_LIST.search(line[:200]):
        return False
    shape, typical = _shape_of(line), _shape_of(row)
    if holds_key(line):
        return is_remark(line) and shape != typical
    if line != row and _may_be_damaged(line, row):
        return False
    if 0 in shape:
        return True
    # A header such as "a,b" is all hex digits.
    return (
        not re.search(rb"[0-9]", line) and shape != typical and holds_key(row) and max(shape, default=9) < 8
    )


def _may_be_damaged(line: bytes, row: bytes) -> bool:
    """Whether it could be the first row, which must then be refused, and never skipped."""
    shape, typical = _shape_of(line), _shape_of(row)
    widest = max(typical, default=0)
    same_groups = (
        widest and 2 * shape.count(widest) >= typical.count(widest) and shape.count(widest) * widest >= 8
    )
    same_start = len(typical) > 1 and shape[:1] != [0] != typical[:1] and re.match(rb"\W*[0-9]", line)
    same_words = widest and [*map(bool, shape)] == [*map(bool, typical)] and any(shape)
    same_length = (
        abs(len(line) - len(row)) <= 3 and re.search(rb"[0-9]", line) and len(shape) <= len(typical) + 1
    )
    no_word = _mostly_hex(line) or re.fullmatch(rb"[0-9a-fA-F]?[^\w,;]+[0-9a-fA-F]?", line.strip())
    return bool(same_groups or same_start or same_words or same_length or no_word)


def _mostly_hex(line: bytes) -> bool:
    signs = b"".join(line.split())
    return 4 * len(signs.translate(None, octets.HEX_DIGITS)) < len(signs) and not re.search(rb"-\d\d-", line)


def _shape_of(line: bytes) -> list[int]:
    """The digits in each word."""
    return [len(digits_in(word) or b"") for word in words_in(line[:4096])]

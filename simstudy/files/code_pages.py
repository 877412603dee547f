"""The names of encodings, and guessing the code page of a file that is not Unicode."""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from simstudy.errors import InputError

# All keep digits, signs, quotes and the usual separators as ASCII has them. The commonest come first.
CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1254, 1257, 1253, 1255, 1256, 1258, 874, 932)),
    *["gbk", "cp949", "cp950", "cp850", "mac_roman"],
]
EVIDENCE_BYTES = 200_000
_OF_SAS_AND_WINDOWS = {"ansi": "cp1252", "wlatin1": "cp1252", "wlatin2": "cp1250", "wcyrillic": "cp1251"}
_FOR_ICONV = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "mac-cyrillic": "maccyrillic"}


def codec_name(encoding: str) -> str:
    try:
        name = _OF_SAS_AND_WINDOWS.get(encoding.lower()) or re.sub(r"(?i)^windows-?(?=\d+$)", "cp", encoding)
        "".encode(name)  # Some codecs are not for text.
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise InputError(f'unknown encoding "{encoding}"', 'Try "cp1252" or "latin-1".') from None


def iconv_name(encoding: str) -> str:
    """The readers of SAS, Stata and SPSS spell them otherwise, and know a few more."""
    try:
        name = codec_name(encoding)
    except InputError:
        return encoding
    return _FOR_ICONV.get(name, name).replace("iso8859", "iso-8859").replace("euc_", "euc-").upper()


def guess_code_page(path: Path, words: Collection[str] = ()) -> str | None:
    """The one in which most of the `words` are found. None if none fits, or if other lines are in UTF-8."""
    lines = _lines_beyond_ascii(path)
    if any(_decodes(line, "utf-8") for line in lines):
        return None
    raw = b"\n".join(lines)
    fitting = [page for page in dict.fromkeys([_likeliest(raw), *CODE_PAGES]) if _decodes(raw, page)]
    telling = [word for word in words if not word.isascii()]
    return max(fitting, key=lambda page: sum(map(raw.decode(page).__contains__, telling)), default=None)


def _lines_beyond_ascii(path: Path) -> list[bytes]:
    """The first ones, and any later one that is in UTF-8."""
    lines, size = [], 0
    with path.open("rb") as file:
        while block := file.read(2**22) + file.readline():
            for line in [] if block.isascii() else block.splitlines():
                if not line.isascii() and (size < EVIDENCE_BYTES or _decodes(line, "utf-8")):
                    lines.append(line)
                    size += len(line)
    return lines


def _decodes(raw: bytes, encoding: str) -> bool:
    with suppress(UnicodeError):
        raw.decode(encoding)
        return True
    return False


def _likeliest(raw: bytes) -> str:
    """A few accents fit many code pages, and the Western one is by far the commonest."""
    if _decodes(raw, "cp1252") and not re.search(r"[^\x00-\x7f]{3}|\w[\xa1-\xb1\xb9-\xbf][a-z]", raw.decode("cp1252")):
        return "cp1252"
    # A few Russian words also fit the East Asian pages, but in no other do their capitals fall in place.
    if _decodes(raw, "cp1251") and all(
        re.fullmatch("[А-Я]?[а-яё]+", word) for word in re.findall(r"[^\x00-\x7f]+", raw.decode("cp1251"))
    ):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(raw, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else "cp1252"

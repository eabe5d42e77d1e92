"""Turn a text file's bytes into text, whichever encoding it was saved in."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from imagereg.runtime.messages import InputError, Notes, listing

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))

# A table has too few words for statistics of the language, but tables of people share their words.
_JAPANESE = "男女性別年齢歳患者対照群健常被験番号名施設診断右左利無有東京大阪" + "".join(
    map(chr, [*range(0x3041, 0x3094), *range(0x30A1, 0x30F7)])
)
_EAST_ASIAN = {
    "gb18030": ("Chinese", "男女性别年龄岁患者对照组健康被试编号姓名医院诊断是否左右正常北京上海"),
    "cp950": ("Chinese", "男女性別年齡歲患者對照組健康受試編號姓名醫院診斷是否左右正常台臺北"),
    "cp949": ("Korean", "남여녀자성별나이연령세환대조군정상번호름병원진단예아니오서울부산그룹집"),
    "cp932": ("Japanese", _JAPANESE),
    "euc_jp": ("Japanese", _JAPANESE),
}
_OTHERS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874")
_WESTERN_SIGNS = "°µ²³±–—€£’‘“”½¼¾×·…§ªºéàèêíóúå\u00a0"


def read_text(path: Path, notes: Notes, encoding: str | None = None) -> str:
    """The file's text. Where the encoding is not given, it is found and said."""
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is not a text table. Save it as CSV, TSV or xlsx.")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if not marked and raw.count(0) > len(raw) / 4:
        marked = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    if raw.isascii() and b"\x1b$B" in raw:
        marked = "iso2022_jp"
    known = marked or ("utf-8" if raw.startswith(codecs.BOM_UTF8) else encoding)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as 'cp932'.") from error
    except UnicodeError as error:
        if known not in (None, "utf-8"):
            raise InputError(f"{path} is not valid {known}. Save it as UTF-8.") from error
        text = _east_asian(raw, path, notes) or _other(raw, path, notes, getattr(error, "start", 0))
    if "\0" in text:
        raise InputError(f"{path} holds binary data. Save the table as CSV, TSV or xlsx.")
    return text.translate(_INVISIBLE)


def _readings(raw: bytes) -> dict[str, str]:
    readings = {}
    for encoding in _EAST_ASIAN:
        with suppress(UnicodeDecodeError):
            readings[encoding] = raw.decode(encoding)
    return readings


def _east_asian(raw: bytes, path: Path, notes: Notes) -> str | None:
    readings, familiar = _readings(raw), {}
    for encoding, text in readings.items():
        letters = {letter for letter in text if not letter.isascii()}
        known = len(letters & set(_EAST_ASIAN[encoding][1]))
        if known >= max(2, min(len(letters) / 5, 6)):
            familiar[encoding] = known
    # GB 2312 has the kana too, where EUC-JP has them, so the most familiar reading is taken.
    if not familiar:
        return None
    best = max(familiar, key=familiar.__getitem__)
    notes.say(f"{path.name} is not UTF-8: read it as {_EAST_ASIAN[best][0]} ({best}).")
    return readings[best]


def _other(raw: bytes, path: Path, notes: Notes, stray: int) -> str:
    mended = raw.decode("utf-8-sig", errors="replace")
    if sum(not letter.isascii() for letter in mended) >= 2 * mended.count("\ufffd"):
        line = raw.count(b"\n", 0, stray) + 1
        raise InputError(
            f"{path} is UTF-8 but for a stray byte on line {line}. Retype that line or, if the "
            "file has another encoding, give encoding= (--encoding)."
        )
    western = raw.decode("cp1252", errors="backslashreplace")
    words = set(re.findall(r"[A-Za-z]*[^\x00-\x7f][A-Za-z\x80-\uffff]*", western))
    if sum(map(_is_western, words)) >= 0.7 * len(words):
        # Guessing a code page from a few accents is unreliable, so take the usual one, and say so.
        notes.say(f"{path.name} is not UTF-8: read it as Windows-1252. Check accented names.")
        return western
    from charset_normalizer import from_bytes

    readings = _readings(raw)
    guess = from_bytes(raw, cp_isolation=[*readings, *_OTHERS]).best()
    encoding = guess.encoding if guess else next(iter(readings), "cp1252")
    others = [f"{name} ({_EAST_ASIAN[name][0]})" for name in readings if name != encoding]
    notes.warn(
        f"{path.name} is not UTF-8, and its encoding is a guess: {encoding}. If its names look "
        f"wrong, give encoding= (--encoding), such as {listing([*others, 'cp1252'], 6)}."
    )
    return raw.decode(encoding, errors="backslashreplace")


def _is_western(word: str) -> bool:
    """Whether its accents are letters among plain ones, or common signs."""
    odd = [letter for letter in word if not letter.isascii() and letter not in _WESTERN_SIGNS]
    plain = sum(letter.isascii() for letter in word)
    if not odd:
        return plain > 0 or len(word) == 1 or not word.isalpha()
    return all(letter.isalpha() for letter in odd) and plain >= len(odd) and len(word) > 2

"""Find which subject each file belongs to, by whole IDs."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from imagereg.data.pairing.id_spellings import respellings, unwrapped
from imagereg.runtime.messages import InputError, listing

MARK_THE_ID = "Mark the ID's place in the pattern, as in 'mwp1{id}.nii', or name a column of paths."

_BIDS_SUBJECT = re.compile(r"sub-[^\W_]+", re.IGNORECASE)
# Words that say what the number after them is.
_SUBJECT_WORD = re.compile(r"sub(j|ject)?$|participant$|^id$")
_OTHER_WORD = re.compile(r"run|ses(sion)?|visit|wave|tp|echo|acq|age|site|fwhm|res|task")
_COUNTER_WORD = re.compile(r"vol(ume)?|con|beta|(var)?cope|frame|spm[tf]|[tz]stat|pe")
# SPM and CAT12 put a tissue's number before the name, as in mwc1 and mwp1.
_TISSUE_WORD = re.compile(r"[mwr][cp]$")

Owners = list[str | None]


class _Match(NamedTuple):
    subject: str
    start: int
    end: int
    glue: tuple[str, str]  # the letters that touch the ID, before and after
    word: str | None  # the letters last before an ID that is a number


def find_owners(paths: Sequence[str], subjects: Sequence[str]) -> tuple[Owners, bool]:
    """The subject of each path or None, and whether IDs had to be read otherwise than written.

    An ID never matches part of a number, so `sub-4` is not found in `sub-45`, unless all files
    share the digits beside it. Where two readings are plausible, neither is taken.
    """
    owners, respelt = _best_reading(paths, subjects)
    if not all(unwrapped(subject)[:1].isdigit() for subject in subjects):
        return owners, respelt
    for cut, word, ragged in _without_shared_digits(paths):
        other: Owners = []
        with suppress(InputError):
            other = _best_reading(cut, subjects)[0]
        gain = _found(other) - _found(owners)
        if gain < 0 or not _found(other) or other == owners:
            continue
        if _TISSUE_WORD.search(word):
            return other, True
        if (gain or ragged) and _found(other) >= 4:
            if gain and ragged and _found(other) >= 0.9 * min(len(paths), len(subjects)):
                return other, True
            raise InputError(
                f"The numbers in names like {paths[0]} share digits, which may or may not be part "
                f"of the ID. {MARK_THE_ID}"
            )
    return owners, respelt


def equal_ids(texts: Sequence[str | None], people: Sequence[str]) -> tuple[Owners, bool]:
    """The person whom each text names in full, and whether the IDs had to be respelt."""
    exact = {person: person for person in people}
    fold = str.lower if len(set(map(str.lower, people))) == len(people) else str

    def owners(spelt: Mapping[str, str]) -> Owners:
        known = {fold(text): person for text, person in spelt.items()}
        return [t and known.get(fold(t), known.get(fold(unwrapped(t)))) for t in texts]

    best = first = owners(exact)
    for spelt in respellings(people, filter(None, texts)) if None in first else ():
        other = owners(spelt)
        if all(a == b for a, b in zip(first, other, strict=True) if a and b):
            best = max(best, other, key=lambda found: sum(map(bool, found)))
    return [owner or None for owner in best], best is not first


def natural_key(path: str) -> list[str | int]:
    """Sort as people count: sub-2 before sub-10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path))]


def _shared_start(texts: list[str]) -> str:
    first, last = min(texts), max(texts)
    return first[: next((k for k, letter in enumerate(first) if letter != last[k]), len(first))]


def _found(owners: Owners) -> int:
    return len(set(owners) - {None})


def _best_reading(paths: Sequence[str], subjects: Sequence[str]) -> tuple[Owners, bool]:
    best = exact = _read(paths, {subject: subject for subject in subjects})
    strays = "\n".join(p.lower() for p, own in zip(paths, exact, strict=True) if own is None)
    lost, numbers = set(subjects) - set(exact), set(re.findall(r"\d+", strays))
    for spelt in respellings(subjects, paths) if lost and strays else ():
        hopeful = (text.lower() for text, subject in spelt.items() if subject in lost)
        if any(t in strays and numbers.issuperset(re.findall(r"\d+", t)) for t in hopeful):
            with suppress(InputError):
                best = max(best, _read(paths, spelt), key=_found)
    for path, first, second in zip(paths, exact, best, strict=True):
        if first and second and first != second and _found(exact) > _found(best) / 2:
            raise _two_ids(path, [first, second])
    return best, best is not exact


def _read(paths: Sequence[str], spelt: Mapping[str, str]) -> Owners:
    """Find these spellings in the parts that differ between paths.

    Case is ignored, unless it tells IDs apart.
    """
    fold = str.lower if len({text.lower() for text in spelt}) == len(spelt) else str
    known = {fold(text): subject for text, subject in spelt.items()}
    texts = [fold(path).replace(os.sep, "/") for path in paths]
    entities = _subject_entities(texts)
    lengths = sorted({len(text) for text in known})
    ranges = _varying(texts, bool(entities))
    found = [_matches(text, known, lengths, *own) for text, own in zip(texts, ranges, strict=True)]
    if entities:
        for path, own in zip(paths, entities, strict=True):
            labels = sorted({entity[0].lower() for entity in own[-2:]}, key=len)
            if len(labels) > 1 and not re.match(rf"{re.escape(labels[0])}\D", labels[1]):
                raise _two_ids(path, labels)
        inside = [
            [m for m in matches if any(m.start < e.end() and e.start() < m.end for e in own)]
            for matches, own in zip(found, entities, strict=True)
        ]
        # An ID of letters may stand elsewhere, as a scan's code does. A number may be anything.
        found = inside if any(inside) else [[m for m in own if m.word is None] for own in found]
    else:
        found = _in_one_place(paths, texts, _plausible(texts, found, spelt))
    return _by_usual_glue(paths, found)


def _subject_entities(texts: list[str]) -> list[list[re.Match[str]]]:
    """Each path's `sub-` labels, if most paths are named as in BIDS."""
    every = [list(_BIDS_SUBJECT.finditer(text)) for text in texts]
    if len({own[-1][0] for own in every if own}) > 1:
        shared = len(_shared_start(texts).rpartition("/")[0])
        every = [[entity for entity in own if entity.start() >= shared] for own in every]
    elif not all(
        "sub-" in "/".join(text.split("/")[-(2 if len(texts) == 1 else 1) :]) for text in texts
    ):
        return []
    return every if sum(map(bool, every)) > len(texts) / 2 else []


def _varying(texts: list[str], is_bids: bool) -> list[tuple[int, int]]:
    """The part of each path that could name its subject."""
    if len(set(texts)) == 1:
        # A lone file is named by itself or by the folders just above it.
        return [(len(t) - len("/".join(t.split("/")[-3 - is_bids :])), len(t)) for t in texts]
    start = len(_shared_start(texts))
    end = len(_shared_start([text[::-1] for text in texts]))
    if is_bids:
        return [(min(start, text.rfind("/")), len(text)) for text in texts]
    return [(start, len(text) - end) for text in texts]


def _matches(
    text: str, known: dict[str, str], lengths: list[int], first: int, last: int
) -> list[_Match]:
    """The IDs that overlap text[first:last], less those inside a longer one."""
    matches = []
    for length in lengths:
        for start in range(
            max(first - length + 1, 0), min(max(last, first + 1), len(text) - length + 1)
        ):
            end = start + length
            if text[start:end] not in known or _splits_number(text, start, end):
                continue
            before = re.match(r"[^\W_]*", text[:start][::-1])
            after = re.match(r"[^\W_]*", text[end:])
            assert before and after
            word = _word_before(text, start) if text[start:end].isdecimal() else None
            glue = (before[0][::-1], after[0])
            matches.append(_Match(known[text[start:end]], start, end, glue, word))
    return [
        inner
        for inner in matches
        if not any(m != inner and m.start <= inner.start and inner.end <= m.end for m in matches)
    ]


def _word_before(text: str, start: int) -> str:
    backwards = re.match(r"[-_ .]?([^\W\d_]*)", text[:start][::-1])
    assert backwards
    return backwards[1][::-1].lower()


def _splits_number(text: str, start: int, end: int) -> bool:
    return any(0 < cut < len(text) and text[cut - 1 : cut + 1].isdigit() for cut in (start, end))


def _plausible(
    texts: list[str], found: list[list[_Match]], spelt: Mapping[str, str]
) -> list[list[_Match]]:
    """Drop the numbers that the word before them shows to be a run, an age or a counter."""
    respelt = any(text != subject for text, subject in spelt.items())
    words = [{_word_before(t, number.start()) for number in re.finditer(r"\d+", t)} for t in texts]
    everywhere = set.intersection(*words)
    named = {w for w in set.union(*words) - everywhere if _SUBJECT_WORD.search(w)}
    named |= {m.word for own in found for m in own if m.word and _SUBJECT_WORD.search(m.word)}

    def could_be(match: _Match, text: str) -> bool:
        if match.word is None or _SUBJECT_WORD.search(match.word):
            return True
        if named & everywhere or (respelt and _COUNTER_WORD.fullmatch(match.word)):
            return False
        if respelt and not unwrapped(match.subject)[:1].isdigit() and match.word not in ("", "s"):
            return False
        if not _OTHER_WORD.fullmatch(match.word):
            return True
        head, tail = text[: match.start], text[match.end :]
        return len(texts) > 1 and all(t.startswith(head) and t.endswith(tail) for t in texts)

    return [[m for m in own if could_be(m, text)] for text, own in zip(texts, found, strict=True)]


def _in_one_place(
    paths: Sequence[str], texts: list[str], found: list[list[_Match]]
) -> list[list[_Match]]:
    """Of the IDs that are numbers, keep those in the one place that tells the files apart."""
    places: dict[tuple[str, int, int], dict[int, _Match]] = defaultdict(dict)
    for file, (text, matches) in enumerate(zip(texts, found, strict=True)):
        for match in (match for match in matches if match.word is not None):
            head, tail = text[: match.start], text[match.end :]
            before = len(re.findall(r"\d+", head.rpartition("/")[2]))
            after = len(re.findall(r"\d+", tail.partition("/")[0]))
            places["from the start", tail.count("/"), before][file] = match
            places["from the end", tail.count("/"), after][file] = match
            places["from the root", head.count("/"), before][file] = match
    if not places:
        return found
    ranked = [(len({m.subject for m in place.values()}), place) for place in places.values()]
    most, best = max(ranked, key=lambda entry: (entry[0], -len(entry[1])))
    for distinct, place in ranked:
        repeats = len(place) - distinct > len(best) - most
        for file in place.keys() & best.keys() if distinct > most / 2 and not repeats else ():
            if place[file].subject != best[file].subject:
                raise _two_ids(paths[file], [best[file].subject, place[file].subject])
    # A lone atlas_1 among many scan_2, scan_3 and so on is not subject 1.
    words = Counter(match.word for match in best.values())
    if len(words) > 1 and max(words.values()) >= max(0.75 * len(best), 4):
        best = {file: match for file, match in best.items() if words[match.word] > 1}
    return [
        [match for match in matches if match.word is None or match == best.get(file)]
        for file, matches in enumerate(found)
    ]


def _by_usual_glue(paths: Sequence[str], found: list[list[_Match]]) -> Owners:
    """Letters may be glued to an ID (`wsub-4`) only as they are in most files."""
    holders = defaultdict(set)
    for match in (match for matches in found for match in matches):
        holders[match.glue].add(match.subject)
    usual = max(holders, key=lambda glue: (len(holders[glue]), glue == ("", "")), default=("", ""))
    accepted = {usual, ("", "")}
    if usual != ("", ""):
        # HC1 beside PD1 is a second file for ID 1, which must be refused and not outvoted.
        accepted |= {glue for glue, who in list(holders.items()) if len(who & holders[usual]) > 1}
    owners: Owners = []
    for path, matches in zip(paths, found, strict=True):
        names = sorted({match.subject for match in matches if match.glue in accepted})
        if len(names) > 1:
            raise _two_ids(path, names)
        owners.append(names[0] if names else None)
    return owners


def _two_ids(path: str, names: list[str]) -> InputError:
    return InputError(f"{path} holds more than one ID: {listing(names)}. {MARK_THE_ID}")


def _without_shared_digits(paths: Sequence[str]) -> Iterator[tuple[list[str], str, bool]]:
    """The paths less digits that begin or end one number in most of them.

    With each come the word before that number, and whether its length varies.
    """
    numbers: dict[str, dict[int, re.Match[str]]] = defaultdict(dict)
    for file, path in enumerate(paths):
        for number in re.finditer(r"\d+", path):
            numbers[path[: number.start()]][file] = number
    for head, own in numbers.items():
        runs, word = [number[0] for number in own.values()], _word_before(head, len(head))
        varies = len(set(runs)) > 1 or _TISSUE_WORD.search(word)
        if len(own) <= len(paths) / 2 or not varies or head.lower().endswith("sub-"):
            continue
        ragged, most = len(set(map(len, runs))) > 1, min(map(len, runs)) - 1
        lead = _shared_start(runs)[:most]
        trail = _shared_start([run[::-1] for run in runs])[:most]
        cuts = [(k, 0) for k in range(1, len(lead) + 1) if int(lead[:k])]
        for front, back in cuts + [(0, k) for k in range(1, len(trail) + 1)]:
            cut = list(paths)
            for file, number in own.items():
                kept = number[0][front : len(number[0]) - back]
                cut[file] = head + kept + paths[file][number.end() :]
            yield cut, word if front == 1 else "", ragged and not back

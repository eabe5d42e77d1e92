"""Which hemisphere or structure a surface file is of, under GIFTI's names such as CortexLeft.

A file's name may give the side alone, which is written Left or Right.
"""

import re
from itertools import product
from pathlib import PurePath

from imagereg.runtime.messages import InputError

SIDES = ("Left", "Right")

_CONVENTIONS = {
    side: re.compile(
        rf"(?i:(?<![^\W_])(?:{side[0]}h|hemi-{side[0]}|hemi-{side})(?![^\W_]))"
        rf"|(?:^|\.){side[0]}\."
    )
    for side in SIDES
}
_WORDS = {
    side: re.compile(rf"(?i:(?<![a-z]){side}(?![a-z]))|(?<![A-Za-z]){side[0]}(?=[._]|$)")
    for side in SIDES
}
_DEEP = re.compile("accumbens|amygdala|caudate|cerebellum|hippocampus|pallidum|putamen|thalamus")


def structure_name(text: str | None) -> str:
    """GIFTI's spelling of a structure, from its own or CIFTI's. Empty if that names none."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", text or "")
    name = "".join(word.title() for word in words).removeprefix("CiftiStructure")
    return "" if name in ("Invalid", "Unknown", "Other", "None", "Cortex") else name


def side_of_file(path: str | None, *, guess: bool = False) -> str:
    """The side by a file's name: `lh.`, `hemi-L` or `.L.`; with `guess`, also `left`."""
    if not path:
        return ""
    places = (PurePath(path).name, PurePath(path).parent.name)
    clues = list(product(places, (_CONVENTIONS, _WORDS)))[: None if guess else 1]
    for text, patterns in clues:
        if len(sides := [side for side in SIDES if patterns[side].search(text)]) == 1:
            return sides[0]
        if sides:
            break
    return ""


def structure_of_mesh(name: str) -> str:
    """The structure by a mesh's file name, as in `left_caudate.surf.gii`."""
    side, deep = side_of_file(name, guess=True), _DEEP.search(name.lower())
    return deep[0].title() + side if side and deep else side


def side_of(structure: str) -> str:
    """Left, Right, or empty."""
    return next((side for side in SIDES if structure.endswith(side)), "")


def named_side(name: object) -> str:
    """The side that a user means by `left`, `lh` or `L`."""
    for side in SIDES:
        if str(name).lower() in (side.lower(), side[0].lower(), side[0].lower() + "h"):
            return side
    raise InputError(f"A hemisphere is 'left' or 'right', not {name!r}.")


def agree(first: str, second: str) -> bool:
    """Whether two structures can be the same, where either may be a side alone or unknown."""
    return first.endswith(second) or second.endswith(first)


def settle(stated: str, expected: str, label: object) -> str:
    """The fuller of two names for one structure."""
    if not agree(stated, expected):
        raise InputError(
            f"{label} is of {stated}, where {expected} was expected. Check the hemisphere of each "
            "file, and of the mesh."
        )
    return max(stated, expected, key=len)


def in_full(structure: str) -> str:
    """A side alone is that of the cortex."""
    return f"Cortex{structure}" if structure in SIDES else structure

"""Which array is the data, which the flats, darks and angles, going by their names."""

import re
from fnmatch import fnmatchcase

import numpy as np

from torchrecon.io._reading.contents import Contents, Missing, ScanError, Undecided

# Matched against a name's words, joined by "_" and without digits.
_ROLES = {
    "flat": r"(.*_)?(flats?|flatfields?|whites?|bright|openbeam|open_beam)(_.*)?|refs?|ob|ff|io",
    "dark": r"(.*_)?(darks?|darkfields?)(_.*)?|df|di",
    "key": r"image_key(_control)?",
    "angles": r"(.*_)?(angles?|thetas?|tilts?|tlt|rawtlt)(_.*)?",
    "data": r"data|sino(gram)?s?|proj(ection)?s?|tomo|radios?",
}
_NOT_THE_VIEWS = re.compile(r"(theta|angles?)_(white|flat|dark)s?")
_EXTENSION = re.compile(r"\.(tiff?|txt|csv|tsv)$", re.IGNORECASE)


def role_of(name: str) -> str | None:
    *folders, leaf = name.split("/")
    if _NOT_THE_VIEWS.fullmatch(leaf):
        return None
    # For image files, a folder named flats/ or darks/ outranks the file's own name.
    for part in [*folders[-1:], leaf] if _EXTENSION.search(leaf) else [leaf]:
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", _EXTENSION.sub("", part))
        for role, pattern in _ROLES.items():
            if re.fullmatch(pattern, "_".join(words).lower()) and (
                part is leaf or role in ("flat", "dark")
            ):
                return role
    return None


def lookup(contents: Contents, name: str) -> str | None:
    """Find what the user named: a full name, its last parts, or a pattern."""
    wanted = name.strip("/")
    names = {known.strip("/"): known for known in contents.arrays}
    for spelling in (wanted, wanted.replace(".", "/")):
        if spelling in names:
            return names[spelling]
    patterns = (wanted, f"*/{wanted}", f"{wanted}/*")
    found = _distinct(
        contents,
        [full for short, full in names.items() if any(fnmatchcase(short, p) for p in patterns)],
    )
    if len(found) > 1:
        raise ScanError(f"{name!r} could be {listing(contents, found)}: give the whole name")
    return found[0] if found else None


def find_data(contents: Contents, name: str | None) -> str:
    images = [
        known
        for known, array in contents.arrays.items()
        if sum(size > 1 for size in array.shape) > 1
    ]
    if name is not None:
        if found := lookup(contents, name):
            return found
        held = listing(contents, _distinct(contents, images)) or "no images"
        raise ScanError(f"--data {name!r} is not in {contents.path}, which holds {held}")
    named = [known for known in contents.arrays if role_of(known) == "data"]
    candidates = [known for known in named if known in images]
    if not candidates:
        # Never let a thumbnail or a mask stand in for images that a broken link has lost.
        lost = [known for known in named if isinstance(contents.arrays[known], Missing)]
        for known in sorted(lost, key=lambda known: -len(_nearby(contents, known, "key"))):
            contents.available(known)
    if not candidates or contents.format == "TIFF folder":
        candidates = [known for known in images if role_of(known) in (None, "data")]
    candidates = _distinct(contents, candidates or images)
    if contents.format == "TIFF folder":
        stacks = [known for known in candidates if len(contents.arrays[known].shape) == 3]
        candidates = stacks or candidates
    if "/exchange/data" in candidates:
        return "/exchange/data"
    if not candidates:
        raise ScanError(f"{contents.path} holds no array of two or three axes")
    if len(candidates) > 1:
        raise Undecided(
            f"{contents.path} holds {listing(contents, candidates)}: choose one with --data"
        )
    return candidates[0]


def find_references(contents: Contents, data: str, role: str) -> list[str]:
    """Return the flats or darks that go with the data; all of them are averaged."""
    return [
        name
        for name in _nearby(contents, data, role)
        if isinstance(contents.arrays[name], Missing) or np.prod(contents.arrays[name].shape) > 1
    ]


def find_list(contents: Contents, data: str, role: str) -> str | None:
    """Return the angles or the image key that go with the data."""
    shapes = {name: contents.arrays[name].shape for name in _nearby(contents, data, role)}
    lists = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) == 1]
    if not lists:
        for name in shapes:
            contents.available(name)
        return None
    for preferred in ("/image_key_control", "/rotation_angle", "/theta"):
        lists = [name for name in lists if name.endswith(preferred)] or lists
    sizes = contents.arrays[data].shape
    lists = [name for name in lists if max(shapes[name]) in sizes] or lists
    if any(not np.array_equal(contents.read(lists[0]), contents.read(name)) for name in lists[1:]):
        fix = "choose one with --angles" if role == "angles" else "name the detector with --data"
        raise Undecided(f"{contents.path} holds {listing(contents, lists)}, which differ: {fix}")
    return lists[0]


def listing(contents: Contents, names: list[str]) -> str:
    shown = [f"{name} {contents.arrays[name].shape}" for name in names[:6]]
    return ", ".join(shown) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _distinct(contents: Contents, names: list[str]) -> list[str]:
    return list({id(contents.arrays[name]): name for name in reversed(names)}.values())[::-1]


def _nearby(contents: Contents, data: str, role: str) -> list[str]:
    """Return the arrays in this role from the smallest group round the data that has any."""
    aliases = contents.names_of(data)
    names = [name for name in contents.arrays if role_of(name) == role and name not in aliases]
    for levels in range(1, max(alias.count("/") for alias in aliases) + 2):
        groups = [alias.split("/")[:-levels] for alias in aliases]
        # A top-level HDF5 group is a scan of its own, and lends nothing to the others.
        groups = [
            group for group in groups if levels == 1 or group not in ([""], []) or data[0] != "/"
        ]
        found = [name for name in names if any(name.split("/")[: len(g)] == g for g in groups)]
        if found:
            return _distinct(contents, found)
    return []

"""The folders whose files datasets may name, and who may name them."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rulenmf.errors import InputError, quoted

if TYPE_CHECKING:
    from rulenmf.tables.storage.reference import Reference


class Root(NamedTuple):
    """`folder` is `written` without its links. With no `user`, it is open to all."""

    written: Path
    folder: Path
    user: str | None


def parse(setting: str) -> tuple[Root, ...]:
    """Parse RULENMF_DATA_ROOTS: `/data/atlases:alice=/data/alice`, or the same with commas."""
    roots = []
    for entry in filter(None, map(str.strip, re.split(r"[:,]", setting))):
        is_private = "=" in entry.partition("/")[0]
        user, path = map(str.strip, entry.split("=", 1)) if is_private else (None, entry)
        if user == "" or not path.startswith(("/", "~/", "./", "../")):
            raise ValueError(f"{quoted(entry, 200)} is not a folder's full path, or USER=PATH")
        written = Path(os.path.normpath(Path(path).expanduser().absolute()))
        roots.append(Root(written, Path(os.path.realpath(written)), user))
    return tuple(roots)


def folders_of(roots: tuple[Root, ...], user: str) -> list[str]:
    """Where this user may name files."""
    return list(dict.fromkeys(str(root.written) for root in roots if _allows(roots, user, root.folder)))


def resolve(roots: tuple[Root, ...], user: str, given: str) -> "Reference":
    """The file that the user means. A relative path is looked for in each of the user's folders.

    A path outside them is refused unseen, and so is one that a link leads out, whatever lies there.
    """
    bases = ["/"] if given.startswith("/") else folders_of(roots, user)
    spelled = (_through_root(roots, Path(os.path.normpath(Path(base, given.lstrip("/"))))) for base in bases)
    resolved = (os.path.realpath(path) for path in spelled if _allows(roots, user, path))
    allowed = [path for path in dict.fromkeys(resolved) if _allows(roots, user, Path(path))]
    found = list(filter(os.path.lexists, allowed))
    if len(found) > 1:
        raise InputError.at(
            "path", f"{quoted(given, 300)} is in several of your folders. Give its full path."
        )
    if not allowed or not _may_read(roots, user, path := (found or allowed)[0]):
        raise _refusal(roots, user, given)
    from rulenmf.tables.storage.reference import Reference  # loads pandas, which the settings do not need

    return Reference.to(path)


def check(roots: tuple[Root, ...], owner: str, reference: "Reference") -> None:
    """Refuse a dataset's file if its owner may no longer use the folder. Call before each use."""
    if not _may_read(roots, owner, reference.path):
        raise InputError(
            f"The file {quoted(reference.path, 300)} is no longer in a folder that {quoted(owner)} may use "
            "(RULENMF_DATA_ROOTS). Ask the admin, or move the file and register it again.",
            code="path_not_allowed",
        )


def _through_root(roots: tuple[Root, ...], path: Path) -> Path:
    """Resolve the links in the root's own part of the path."""
    for root in sorted(roots, key=lambda root: -len(root.written.parts)):
        if path.is_relative_to(root.written):
            return root.folder / path.relative_to(root.written)
    return path


def _may_read(roots: tuple[Root, ...], user: str, path: str) -> bool:
    """Whether the user may read the path and, since a Zarr store is a folder, all roots inside it."""
    inside = [root.folder for root in roots if _folded(root.folder).is_relative_to(_folded(Path(path)))]
    return all(_allows(roots, user, each) for each in (Path(path), *inside))


def _allows(roots: tuple[Root, ...], user: str, path: Path) -> bool:
    """Whether the innermost root admits the user. One listed as both open and private is private."""
    claims = [(-1, 0, False)]
    for root in roots:
        if root.user in (None, user):
            if path.is_relative_to(root.folder):
                claims.append((len(root.folder.parts), 2 if root.user else 0, True))
        elif _folded(path).is_relative_to(_folded(root.folder)):
            claims.append((len(root.folder.parts), 1, False))
    return max(claims)[2]


def _folded(path: Path) -> Path:
    """The path in folded case, since on some file systems /data/ALICE is /data/alice."""
    return Path(str(path).casefold())


def _refusal(roots: tuple[Root, ...], user: str, given: str) -> InputError:
    if folders := folders_of(roots, user):
        yours = ", ".join(quoted(folder, 200) for folder in folders)
        message = f"The path {quoted(given, 300)} is not one that you may use. Your folders are: {yours}."
    else:
        message = (
            "This service reads no files in place for you. Upload the file, or ask the admin to list its "
            "folder in RULENMF_DATA_ROOTS."
        )
    return InputError(message, field="path", code="path_not_allowed")

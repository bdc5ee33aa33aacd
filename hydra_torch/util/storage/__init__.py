"""One way to reach a file or folder, whether it has a path or a URL that fsspec knows."""

import os
import re
from urllib.parse import unquote

from .base import DRAFT, Location, draft_name
from .local import Local
from .remote import Remote

__all__ = ["DRAFT", "Local", "Location", "StrPath", "draft_name", "is_url", "locate"]

StrPath = str | os.PathLike[str] | Location

_URL = re.compile(r"(?:[\w+.-]+::)*[A-Za-z][\w+.-]+://")
_FILE_URL = re.compile(r"(?:file|local)://(?:localhost(?=/))?")


def is_url(path: object) -> bool:
    return isinstance(path, Remote) or (isinstance(path, str) and _URL.match(path) is not None)


def locate(path: StrPath) -> Location:
    """Nothing is read yet. A URL raises `MissingExtra` without fsspec, and `InputError` if it is unknown."""
    if isinstance(path, Location):
        return path
    text = os.fspath(path)
    if scheme := _FILE_URL.match(text):
        return Local(unquote(text[scheme.end() :]))
    return Remote.at(text) if is_url(text) else Local(text)

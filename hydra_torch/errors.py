"""The errors and warnings that users can catch."""

import importlib
import math
import re
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType

#: The login in a URL. A password may hold a slash, so only its digits tell a port from one.
URL_LOGIN = re.compile(r"(?<=://)([^\s/:]*:(?!:|[0-9]{2,5}/)[^\s@]*(?:@[^\s/@]*)*|[^\s/]*)@")
#: A query, which may be a signature or a token. A question mark without `=` is a wildcard.
_URL_QUERY = re.compile(r"(://[^\s?]*\?)[^\s=/]*=(?:\S*[^\s:,.'\")])?")


def redacted(text: str) -> str:
    """The text without the logins and queries of the URLs in it."""
    return _URL_QUERY.sub(r"\1***", URL_LOGIN.sub("***@", text)) if "://" in text else text


class _Redacting(Exception):
    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(arg) if isinstance(arg, str) else arg for arg in args))


class InputError(_Redacting, ValueError):
    """The data, a setting or a file cannot be used. The message names the cause, and holds no credential."""


class PeerError(_Redacting, RuntimeError):
    """Another rank failed, hung or was cut off."""


class ConvergenceWarning(UserWarning):
    """A run ended short of `tol`."""


class MissingExtra(ImportError):
    """A feature needs an optional dependency."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"this needs {module.partition('.')[0]}, from the '{extra}' extra: "
            f"run pip install '.[{extra}]' in a clone of hydra_torch"
        ) from error


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_number(name: str, value: object, least: float, whole: bool = False) -> None:
    """A finite number that is at least `least`."""
    if (type(value) is int or (type(value) is float and not whole)) and least <= value < math.inf:
        return  # the usual case, five times as fast
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral if whole else Real)
        or not least <= float(value) < math.inf
    ):
        raise InputError(f"{name} must be a {'whole ' * whole}number of at least {least:g}, not {value!r}")

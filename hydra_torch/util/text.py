"""Showing text that came from a data file."""

import unicodedata

#: Controls, format characters such as direction overrides, surrogates, and line and paragraph breaks.
_ACTIVE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
#: Format characters that ordinary Persian and Indic words need.
_JOINERS = "\u200c\u200d"


def inert(text: str, most: int | None = None) -> str:
    """Spell whatever could break a line or steer a terminal as a backslash escape."""
    if not text.isprintable():
        text = "".join(
            c.encode("unicode_escape").decode()
            if unicodedata.category(c) in _ACTIVE and c not in _JOINERS
            else c
            for c in text
        )
    return text if most is None or len(text) <= most else text[: most - 3] + "..."


def value_text(value: object) -> str:
    """A label or a prediction, on one line. A whole number has no decimal point."""
    return repr(value).removesuffix(".0") if isinstance(value, float) else inert(str(value))

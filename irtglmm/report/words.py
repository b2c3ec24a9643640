"""Phrases that plots and reports share."""

from collections.abc import Iterable
from unicodedata import combining, east_asian_width

from irtglmm.engine.results import format_p
from irtglmm.errors import show


def p_equals(p: float) -> str:
    """Write 'p = 0.0123', or 'p < 1e-300'."""
    return f"p = {format_p(p)}".replace("= <", "< ")


def name(value: object) -> str:
    """Write a name or a group as the user's file has it."""
    return value if isinstance(value, str) else show(value)


def joined(values: Iterable[object], most: int = 20) -> str:
    """Write 'a, b and c', cutting a long list short."""
    names = [name(value) for value in values]
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def model_name(title: str) -> str:
    """Write an item model's title for the middle of a sentence."""
    return title if title.startswith("Rasch") else title[0].lower() + title[1:]


def text_width(text: str) -> int:
    """The columns that some text fills: two for a Chinese character, none for an accent."""
    if text.isascii():
        return len(text)
    return sum(0 if combining(c) else 2 if east_asian_width(c) in "WF" else 1 for c in text)

"""The codes that the user declares missing."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

from irtglmm.errors import InputError, listing, show, unknown
from irtglmm.tables.files.cells import clean, numbers_in
from irtglmm.tables.files.notes import Notes

Codes: TypeAlias = float | str | Iterable[float | str]


@dataclass(frozen=True)
class CodesByName:
    """Codes that are chosen once the names are known, so that a file is read only once."""

    choose: Callable[[Collection[str]], Mapping[str, Codes]]


Missing: TypeAlias = Codes | Mapping[str, Codes] | CodesByName | None


@dataclass(frozen=True)
class MissingCodes:
    """One column's codes, as text and as numbers: 9, 9.0 and "9" are the same code."""

    texts: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, codes: object) -> "MissingCodes":
        """Check one code or several."""
        several = isinstance(codes, Iterable) and not isinstance(codes, str | bytes)
        texts = []
        for code in codes if several and isinstance(codes, Iterable) else [codes]:
            if isinstance(code, bool) or not isinstance(code, str | Real):
                raise InputError(f"A missing code must be a number or text, not {show(code)}.")
            texts.append(clean(code) if isinstance(code, str) else f"{float(code):.15g}")
        return cls(tuple(texts), tuple(numbers_in(texts)))

    def matches(self, text: str) -> bool:
        """Tell whether some text is one of the codes, in any letter case."""
        return any(text.casefold() == code.casefold() for code in self.texts)

    def report(self, column: str, cells: int, notes: Notes) -> None:
        """Record how many cells of a column were set missing."""
        shown = listing([next(iter(numbers_in([text])), text) for text in self.texts])
        notes.count(f"Cells coded {shown} were set missing: {{}}.", column, cells)


def codes_by_column(missing: Missing, names: Collection[str]) -> dict[str, MissingCodes]:
    """Give every column its codes."""
    if isinstance(missing, CodesByName):
        missing = missing.choose(names)
    if not isinstance(missing, Mapping):
        return dict.fromkeys(names, MissingCodes.of(() if missing is None else missing))
    for name in missing:
        if name not in names:
            raise unknown("column", name, names)
    return {name: MissingCodes.of(missing.get(name, ())) for name in names}

"""What --missing means for the items, and for the covariates beside them."""

import re
import shlex
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtglmm.cli.names import expand
from irtglmm.errors import InputError, counted, show, warn
from irtglmm.tables.files.cells import numbers_in
from irtglmm.tables.files.missing import MissingCodes

_USUAL_CODE = re.compile(r"-[1789]|-?(77+|88+|9+[789])|9")


@dataclass(frozen=True)
class MissingOption:
    """The `general` codes are for responses; those `by_column` take their place in a column."""

    general: list[str]
    by_column: dict[str, list[str]]

    @classmethod
    def of(cls, entries: Sequence[str] | None) -> "MissingOption":
        """Parse entries such as '-99,9', 'age=99' and 'age=' (no code)."""
        general: list[str] = []
        by_column: dict[str, list[str]] = {}
        for entry in entries or ():
            column, named, text = entry.rpartition("=")
            if entry.count("=") > 1 and "," in column:
                raise InputError(f"Give --missing once for each column of {show(entry)}.")
            codes = [code.strip() for code in text.split(",") if code.strip()]
            (by_column.setdefault(column.strip(), []) if named else general).extend(codes)
        return cls(general, by_column)

    def named(self, names: Collection[str]) -> dict[str, list[str]]:
        """The columns that have codes of their own."""
        return {
            name: codes
            for entry, codes in self.by_column.items()
            for name in expand([entry], names)
        }

    def codes(
        self, names: Collection[str], responses: Iterable[str], covariates: Iterable[str]
    ) -> dict[str, list[str]]:
        """The codes to apply while reading. Numbers in covariates wait for `screen`."""
        words = [code for code in self.general if not numbers_in([code])]
        general = dict.fromkeys(covariates, words) | dict.fromkeys(responses, self.general)
        return general | self.named(names)

    def screen(self, frame: pd.DataFrame, covariates: Iterable[str]) -> list[str]:
        """Warn of every missing code in a covariate; set it missing if it can be nothing else.

        A 9 among semesters 1 to 11 is a value, and a 9 beside the groups 1 and 2 is not.
        """
        general, named = MissingCodes.of(self.general).numbers, self.named(frame.columns)
        notes = []
        for name in covariates:
            notes += _kept_words(frame[name]) if name not in named else []
            declared = () if name in named else general
            position, number = _as_numbers(frame, name)
            usual = [x for x in number if x in declared or _USUAL_CODE.fullmatch(show(float(x)))]
            others = number[~np.isin(number, usual)]
            for code in dict.fromkeys(usual):
                rows = np.append(number == code, False)[position]
                apart = _stands_apart(code, others, number)
                found = f"{show(name)} is {show(float(code))} in {counted(int(rows.sum()), 'row')}"
                drop, keep = (shlex.quote(f"{name}={x}") for x in (show(float(code)), ""))
                if code in declared and apart:
                    frame[name] = frame[name].mask(rows)
                    message = f"which was set missing. If it is a real value, add --missing {keep}"
                elif code in declared or (apart and named.get(name) != []):
                    message = (
                        f"which was kept as a value. If it means missing, add --missing {drop}; "
                        f"if not, --missing {keep} says so"
                    )
                else:
                    continue
                notes.append(warn(f"{found}, {message}."))
        return notes


def _kept_words(column: pd.Series) -> list[str]:
    """Warn of a group whose name often means missing."""
    if column.dtype.kind in "iufbmM":
        return []
    return [
        warn(
            f"{show(column.name)} is {show(word)} in {counted(n, 'row')}, which was kept as a "
            f"group. If it means missing, add --missing {shlex.quote(f'{column.name}={word}')}; "
            f"if not, --missing {shlex.quote(f'{column.name}=')} says so."
        )
        for word, n in column.value_counts().items()
        if n and str(word).casefold() in ("na", "n/a", "#n/a", "nan", "null", ".")
    ]


def _as_numbers(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the distinct values, and those as numbers; NaN for words."""
    position, levels = pd.factorize(frame[name])
    if levels.dtype.kind in "iuf":
        return position, levels.to_numpy(float)
    code_of = frame.attrs.get("codes", {}).get(name, {})
    values = pd.Series([str(code_of.get(level, level)) for level in levels], dtype=object)
    return position, pd.to_numeric(values, errors="coerce").to_numpy(float)


def _stands_apart(code: float, others: np.ndarray, everything: np.ndarray) -> bool:
    """Whether a number lies among words, or outside the range by over twice any gap inside it."""
    if np.isnan(others).sum() > len(others) / 2:
        return True
    scale = np.unique(others[np.isfinite(others)])
    if len(scale) < 2:
        return len(everything) > 2 and not (len(scale) and abs(code - scale[0]) <= 2)
    reach = 2 * np.diff(scale).max()
    return bool(code > scale[-1] + reach or code < scale[0] - reach or code < -1 < 0 <= scale[0])

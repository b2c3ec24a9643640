"""Options that are given for each covariate: --kind, --order and --reference."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import pandas as pd

from irtglmm.cli.inputs import Data, split
from irtglmm.errors import InputError, check_choice, listing, show, unknown
from irtglmm.tables.covariates import KINDS, factorize
from irtglmm.tables.files.cells import numbers_in


def kinds(args: Namespace, data: Data) -> dict[str, str]:
    """Apply --order to the table, and return the kinds that the user set."""
    found = _by_covariate("--kind", split(args.kind or ()), data.by)
    for kind in found.values():
        check_choice("--kind", kind, KINDS)
    for name, text in _by_covariate("--order", args.order, data.by).items():
        values = data.frame[name]
        levels = [_level(values, part, data.frame.attrs, "--order") for part in split([text])]
        if len(set(levels)) < len(levels):
            raise InputError(f"--order lists a level of {show(name)} twice.")
        if lacking := [level for level in factorize(values)[1] if level not in levels]:
            raise InputError(f"--order must also place {listing(lacking)} of {show(name)}.")
        data.frame[name] = pd.Categorical(values.astype(object), levels, ordered=True)
    return found


def references(args: Namespace, data: Data) -> dict[str, Any]:
    """The reference group of each covariate that has one, as a value of its column."""
    found = _by_covariate("--reference", args.reference, data.by)
    return {
        name: _level(data.frame[name], text, data.frame.attrs, "--reference")
        for name, text in found.items()
    }


def _by_covariate(flag: str, entries: Sequence[str] | None, by: list[str]) -> dict[str, str]:
    """Read 'COLUMN=VALUE', or a bare value if there is one covariate."""
    found = {}
    for entry in entries or ():
        name = max((n for n in by if entry.startswith(f"{n}=")), key=len, default=None)
        if name is not None:
            found[name] = entry[len(name) + 1 :].strip()
        elif len(by) == 1:
            found[by[0]] = entry.strip()
        else:
            raise InputError(
                f"Say which of {listing(by)} {flag} {show(entry)} is for, as COLUMN=VALUE."
            )
    return found


def _level(values: pd.Series, text: str, attrs: dict[Any, Any], flag: str) -> Any:
    """Find the value that some text means: as written, in any case, as a number, or by its code."""
    levels = factorize(values)[1].tolist()
    code_of = attrs.get("codes", {}).get(values.name, {})
    for matches in (
        lambda level: str(level) == text,
        lambda level: str(level).casefold() == text.casefold(),
        lambda level: code_of.get(level, level) in numbers_in([text]),
    ):
        if len(found := list(filter(matches, levels))) == 1:
            return found[0]
    raise InputError(f"{flag} for {show(values.name)}: {unknown('group', text, levels)}")

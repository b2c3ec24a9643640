"""From FILE and the options that describe it to a table that the analyses take."""

import re
from argparse import Namespace
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from irtglmm import datasets
from irtglmm.cli.missing import MissingOption
from irtglmm.errors import InputError, counted, listing, show, unknown
from irtglmm.tables.design import variables
from irtglmm.tables.files import read_table
from irtglmm.tables.files.missing import CodesByName, MissingCodes
from irtglmm.tables.formula import split_formula
from irtglmm.tables.frames import columns, select_items
from irtglmm.tables.reshape import long_to_wide

_READING = ("sheet", "header", "sep", "decimal", "encoding")


@dataclass(frozen=True)
class Data:
    """One row per person, or for a formula one per response; `items` is None for all the rest."""

    frame: pd.DataFrame
    items: list[str] | None
    by: list[str]
    id: str | None
    notes: list[str]


def split(entries: Sequence[str], names: Collection[Any] = ()) -> list[str]:
    """Split entries at commas, unless the entry is a name or the comma is inside brackets."""
    parts = [[e] if e in names else re.split(r",(?![^(]*\))", e) for e in entries]
    return [part.strip() for entry in parts for part in entry if part.strip()]


def expand(entries: Sequence[str], names: Collection[Any]) -> list[str]:
    """Turn names, ranges and patterns into names."""
    return list(map(str, select_items(pd.DataFrame(columns=list(names)), split(entries, names))))


def load(args: Namespace) -> Data:
    """Read the file once, apply --missing, and make a long file wide for an item model."""
    missing = MissingOption.of(args.missing)
    frame = _read(args, lambda names: missing.codes(names, *_roles(args, names)))
    responses, covariates = _roles(args, frame.columns)
    notes = [*frame.attrs.get("notes", []), *missing.screen(frame, covariates)]
    by = expand(args.by, frame.columns) if getattr(args, "by", None) else []
    if not _is_long(args, frame.columns) or _formula(args):
        return Data(frame, responses if args.items else None, by, args.id, notes)

    keys = _long_columns(args, frame.columns)
    kept = [*keys.values(), *by, *covariates, *filter(None, [args.weights])]
    if clash := [name for name in [*by, args.weights] if name in keys.values()]:
        raise InputError(f"{listing(clash)} cannot also be the id, the item or the response.")
    long = frame[list(dict.fromkeys(kept))]
    long.attrs = {"codes": frame.attrs.get("codes", {})}
    wide = long_to_wide(long, **keys)
    if lost := [name for name in long.columns[3:] if name not in wide.columns]:
        raise InputError(
            f"{listing(lost)} must have one value for each {show(keys['id'])}, but varies."
        )
    wide.columns = [name if isinstance(name, str) else show(name) for name in wide.columns]
    items = [name for name in wide.columns if name not in long.columns[3:]]
    if labels := wide.attrs["codes"].get(keys["response"]):
        wide.attrs["codes"] = wide.attrs["codes"] | dict.fromkeys(items, labels)
    notes += wide.attrs.get("notes", [])
    return Data(wide, expand(args.items, items) if args.items else items, by, None, notes)


def _read(args: Namespace, missing: Any) -> pd.DataFrame:
    """Read the file; if there is none of that name, the data set."""
    options = {name: getattr(args, name) for name in _READING}
    if args.file not in datasets.NAMES or Path(args.file).is_file():
        if args.sheet is not None and args.sheet.isdecimal() and len(args.sheet) < 3:
            options["sheet"] = int(args.sheet)
        return read_table(args.file, CodesByName(missing), **options)
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--{given[0]} does not apply to the example {show(args.file)}.")
    frame, notes = datasets.load(args.file), []
    for name, texts in missing(frame.columns).items():
        codes = MissingCodes.of(texts)
        if (hit := frame[name].isin([*codes.numbers, *codes.texts])).any():
            frame[name] = frame[name].mask(hit)
            notes.append(f"Set {counted(int(hit.sum()), 'cell')} of {show(name)} missing.")
    frame.attrs["notes"] = notes
    return frame


def _formula(args: Namespace) -> str | None:
    return getattr(args, "formula", None)


def _roles(args: Namespace, names: Collection[str]) -> tuple[list[str], list[str]]:
    """The columns that hold responses, and those that are used as covariates."""
    by = expand(args.by, names) if getattr(args, "by", None) else []
    if formula := _formula(args):
        response, right = split_formula(formula)
        terms = [right.fixed, *right.offsets, *(term.effects for term in right.random)]
        return _used(response, names), list(dict.fromkeys(by + _used(terms, names)))
    others = columns(pd.DataFrame(columns=list(names)), filter(None, [args.id, args.weights]))
    mentioned = [name for name in names if in_model(args, name)]
    if _is_long(args, names):
        keys = _long_columns(args, names)
        covariates = [name for name in by + mentioned if name not in keys.values()]
        return [keys["response"]], list(dict.fromkeys(covariates))
    rest = [name for name in names if name not in (*others, *by, *mentioned)]
    items = expand(args.items, names) if args.items else rest
    return items, list(dict.fromkeys(by + [name for name in mentioned if name not in items]))


def _used(terms: Iterable[str | None], names: Collection[str]) -> list[str]:
    return [name for text in terms if text for name in variables(text, names)]


def in_model(args: Namespace, name: str) -> bool:
    """Whether --mean or --variance use a column. They may name items, which a long file lacks."""
    terms = " ".join(getattr(args, option, None) or "" for option in ("mean", "variance"))
    return name in [quoted or word for quoted, word in re.findall(r"`([^`]*)`|([\w.]+)", terms)]


def _is_long(args: Namespace, names: Collection[str]) -> bool:
    """Whether the file has one row per response: by an option, or by its columns' usual names."""
    usual = "item" in names and "response" in names
    return bool(args.long or args.item or args.response or usual)


def _long_columns(args: Namespace, names: Collection[str]) -> dict[str, str]:
    person = "id" if "id" in names and "person" not in names else "person"
    keys = {}
    for option, default in (("item", "item"), ("response", "response"), ("id", person)):
        keys[option] = getattr(args, option) or default
        if keys[option] not in names:
            hint = " To choose items, use --items." * (option == "item" and bool(args.item))
            error = unknown("column", keys[option], names)
            raise InputError(f"{error} A long file needs --{option} to name one.{hint}")
    return keys

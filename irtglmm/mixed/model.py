"""A mixed model's terms and data: from a formula and a table to arrays, and on to other rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from irtglmm.arrays import Floats, Ints
from irtglmm.engine.cases import Cases
from irtglmm.engine.parameters import Block
from irtglmm.errors import InputError, counted, listing, show, warn
from irtglmm.mixed.families import Binomial, Family, Gaussian
from irtglmm.mixed.grouping import Grouping, is_nested, top_level
from irtglmm.mixed.response import read_offset, read_response
from irtglmm.mixed.rows import Rows
from irtglmm.tables.design import (
    MOST_PARAMETERS,
    Design,
    build_design,
    independent_columns,
    refuse_collinear,
    variables,
)
from irtglmm.tables.formula import RandomTerm, Terms, split_formula, split_terms
from irtglmm.tables.frames import as_frame, columns

MOST_EFFECTS = 20


@dataclass(frozen=True, eq=False)
class Columns:
    """Some columns of a design."""

    design: Design
    kept: Ints

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [self.design.names[j] for j in self.kept]

    def matrix(self, frame: pd.DataFrame) -> sparse.csr_matrix:
        """Build the columns for new rows."""
        return self.design.matrix(frame)[:, self.kept]


@dataclass(frozen=True, eq=False)
class Effects(Columns):
    """Correlated random effects of one grouping factor; `suffix` ends their parameters' names."""

    factor: int
    suffix: str


@dataclass(frozen=True, eq=False)
class Model:
    """The terms of a model, and its arrays. Row i of `rows` is row positions[i] of `data`."""

    formula: str
    response: tuple[str, ...]
    offsets: tuple[str, ...]
    fixed: tuple[Columns, ...]
    random: tuple[Effects, ...]
    groupings: tuple[Grouping, ...]
    data: pd.DataFrame
    positions: Ints
    rows: Rows
    cases: Cases | None
    notes: tuple[str, ...]

    @property
    def fixed_names(self) -> list[str]:
        """The names of the columns of X."""
        return [name for part in self.fixed for name in part.names]

    @property
    def spans(self) -> list[slice]:
        """The columns of Z that each of `random` holds."""
        return _spans(self.random)

    def subset(self, cases: Ints) -> "Model":
        """Keep some cases, and the columns that they can tell apart."""
        if self.cases is None:
            raise InputError("A model with crossed random effects has no cases to choose from.")
        starts = self.rows.starts
        sizes = np.diff(starts)[cases]
        new_starts = np.concatenate([[0], np.cumsum(sizes)])
        chosen = np.repeat(starts[cases] - new_starts[:-1], sizes) + np.arange(new_starts[-1])
        rows = self.rows.take(chosen, new_starts)
        fixed, in_x, lost = _narrowed(self.fixed, independent_columns(rows.gram()))
        apart = [s.start + independent_columns(rows.z[:, s].T @ rows.z[:, s]) for s in self.spans]
        random, in_z, unseen = _narrowed(self.random, np.concatenate(apart))
        if len({part.factor for part in random}) < len(self.groupings):
            raise InputError(f"The random effect {listing(unseen)} is 0 in all these cases.")
        x = rows.x[:, in_x] if lost else rows.x
        rows = replace(rows, x=x, z=np.ascontiguousarray(rows.z[:, in_z]), **_structure(random))
        lost += [f"var({name})" for name in unseen]
        notes = (f"These cases cannot identify {listing(lost)}, which is left out.",) * bool(lost)
        return replace(
            self,
            fixed=fixed,
            random=random,
            positions=self.positions[chosen],
            rows=rows,
            cases=self.cases.take(cases),
            notes=notes,
        )

    def extend(self, add: str) -> "Model":
        """Add fixed columns that add rank, and random terms uncorrelated with those there."""
        terms = split_terms(add)
        if terms.offsets or not (terms.fixed or terms.random):
            raise InputError(f"Add fixed or random terms, not {show(add)}.")
        frame = self.data[_variables(terms, self.data)].iloc[self.positions]
        for name in frame.columns[frame.isna().any()]:
            raise InputError(
                f"The column {show(name)} is missing in {counted(frame[name].isna().sum(), 'row')} "
                "of the fit. Fit the model again without those rows."
            )
        model = replace(self, formula=f"{self.formula} + {add}")
        if terms.fixed:
            model = model._with_fixed(terms.fixed)
        if terms.random:
            model = model._with_random(terms.random, frame)
        _check_size(model.rows)
        return model

    def _with_fixed(self, add: str) -> "Model":
        before = self.fixed[-1].design.terms if self.fixed else "0"
        terms = f"{before} + {add}"
        frame = self.data[variables(terms, self.data.columns)].iloc[self.positions]
        design, x = build_design(terms, frame)
        known = set(self.fixed_names)
        fresh = np.flatnonzero([name not in known for name in design.names])
        x = sparse.csr_array(sparse.hstack([self.rows.x, x[:, fresh]], format="csr"))
        _check_size(replace(self.rows, x=x))
        old = self.rows.x.shape[1]
        kept = np.union1d(np.arange(old), independent_columns(replace(self.rows, x=x).gram()))
        fixed = (*self.fixed, Columns(design, fresh[kept[old:] - old]))
        return replace(self, fixed=fixed, rows=replace(self.rows, x=x[:, kept]))

    def _with_random(self, terms: tuple[RandomTerm, ...], frame: pd.DataFrame) -> "Model":
        groupings, codes = list(self.groupings), list(self.rows.levels.T)
        _add_groupings(terms, frame, groupings, codes)
        added, z = _effects(terms, frame, groupings)
        random = self.random + added
        z, levels = np.column_stack([self.rows.z, z]), np.column_stack(codes)
        rows = replace(self.rows, z=z, levels=levels, **_structure(random))
        model = replace(self, random=random, groupings=tuple(groupings), rows=rows)
        _check_random(model)
        top = top_level(codes)
        if top is not None and top < len(self.groupings) and self.cases is not None:
            return model
        if self.cases is not None and self.cases.weight_type:
            raise InputError("These terms would join cases that have weights of their own.")
        return model._grouped(_cases(groupings, codes, self.data, self.positions))

    def _grouped(self, cases: Cases | None) -> "Model":
        """Sort the rows by case."""
        starts, order = np.array([0, len(self.positions)]), slice(None)
        if cases is not None:
            case = cases.case_of_row[self.positions]
            starts = np.concatenate([[0], np.cumsum(np.bincount(case))])
            if (np.diff(case) < 0).any():
                order = np.argsort(case, kind="stable")
                rows = self.rows.take(order, starts)
                return replace(self, rows=rows, positions=self.positions[order], cases=cases)
        return replace(self, rows=replace(self.rows, starts=starts), cases=cases)


def build_model(formula: str, data: Any, family: Family, weights: Any, weight_type: str) -> Model:
    """Check a formula against a table, and build its arrays from the complete rows."""
    response, terms = split_formula(formula)
    if not terms.random:
        raise InputError(
            f"The formula {show(formula)} has no random term. Add one, such as '(1 | person)'."
        )
    data = as_frame(data).copy()
    used = [name for part in response for name in variables(part, data.columns)]
    used = list(dict.fromkeys(used + _variables(terms, data)))
    notes: list[str] = []
    positions = _complete_rows(data, used, notes)
    frame, groupings, codes = _frame_and_groupings(terms, data, used, positions)
    cases = _cases(groupings, codes, data, positions)
    if cases is not None:
        y, trials = read_response(response, frame, family, notes)
        cases = cases.weighted(weights, weight_type)
        if not cases.weights.all():
            dropped = counted(int((cases.weights == 0).sum()), "case")
            notes.append(warn(f"Left out {dropped} with a weight of 0."))
            cases = cases.take(np.flatnonzero(cases.weights))
            kept = cases.case_of_row[positions] >= 0
            positions, y, trials = positions[kept], y[kept], trials[kept]
            frame, groupings, codes = _frame_and_groupings(terms, data, used, positions)
    elif weights is None:
        y, trials = read_response(response, frame, family, notes)
    else:
        raise InputError(
            "Weights belong to independent cases, and a model with crossed random effects has "
            "none. For binomial trials write cbind(successes, failures)."
        )
    design, x = build_design(terms.fixed or "1", frame)
    random, z = _effects(terms.random, frame, groupings)
    offset, levels = read_offset(terms.offsets, frame), np.column_stack(codes)
    starts = np.array([0, len(y)])
    rows = Rows(
        family, y, trials, offset, sparse.csr_array(x), z, levels, starts, **_structure(random)
    )
    _check_size(rows)
    refuse_collinear(rows.gram(), design.names)
    fixed = (Columns(design, np.arange(len(design.names))),)
    model = Model(
        formula,
        response,
        terms.offsets,
        fixed,
        random,
        tuple(groupings),
        data,
        positions,
        rows,
        None,
        tuple(notes),
    )
    _check_random(model)
    return model._grouped(cases)


def _variables(terms: Terms, data: pd.DataFrame) -> list[str]:
    texts = [terms.fixed, *terms.offsets, *(term.effects for term in terms.random)]
    names = [name for text in texts for name in variables(text, data.columns)]
    groups = [name for term in terms.random for name in term.group]
    columns(data, groups)
    return list(dict.fromkeys(names + groups))


def _complete_rows(data: pd.DataFrame, used: list[str], notes: list[str]) -> Ints:
    gaps = {name: gap for name in used if (gap := data[name].isna().to_numpy()).any()}
    if not gaps:
        return np.arange(len(data))
    complete = ~np.any(list(gaps.values()), axis=0)
    where = ", ".join(f"{gap.sum():,} in {show(name)}" for name, gap in gaps.items())
    if not complete.any():
        raise InputError(f"Every row has a missing value: {where}.")
    notes.append(
        warn(f"Left out {counted(int((~complete).sum()), 'row')} with missing values: {where}.")
    )
    return np.flatnonzero(complete)


def _frame_and_groupings(
    terms: Terms, data: pd.DataFrame, used: list[str], positions: Ints
) -> tuple[pd.DataFrame, list[Grouping], list[Ints]]:
    frame = data if len(positions) == len(data) else data[used].iloc[positions]
    groupings: list[Grouping] = []
    codes: list[Ints] = []
    _add_groupings(terms.random, frame, groupings, codes)
    return frame, groupings, codes


def _add_groupings(
    terms: tuple[RandomTerm, ...], frame: pd.DataFrame, groupings: list[Grouping], codes: list[Ints]
) -> None:
    for term in terms:
        if all(set(term.group) != set(known.columns) for known in groupings):
            grouping, levels = Grouping.of(term.group, frame)
            if len(grouping.levels) < 2:
                raise InputError(
                    f"The grouping factor {show(grouping.name)} has one level; it needs several."
                )
            groupings.append(grouping)
            codes.append(levels)


def _cases(
    groupings: list[Grouping], codes: list[Ints], data: pd.DataFrame, positions: Ints
) -> Cases | None:
    top = top_level(codes)
    if top is None:
        return None
    case_of_row = np.full(len(data), -1)
    case_of_row[positions] = codes[top]
    return Cases.unweighted(groupings[top].levels, data, case_of_row)


def _effects(
    terms: tuple[RandomTerm, ...], frame: pd.DataFrame, groupings: list[Grouping]
) -> tuple[tuple[Effects, ...], Floats]:
    found, matrices = [], []
    for term in terms:
        factor = [set(known.columns) for known in groupings].index(set(term.group))
        design, z = build_design(term.effects, frame)
        if not 0 < z.shape[1] <= MOST_EFFECTS:
            raise InputError(
                f"The random term {show(term.effects)} has {z.shape[1]} effects; it must have from "
                f"1 to {MOST_EFFECTS}. For many levels of a factor f, write '(1 | group:f)'."
            )
        suffix = f"|{groupings[factor].name}" if len(groupings) > 1 else ""
        every = np.arange(z.shape[1])
        for kept in [every] if term.correlated else every[:, None]:
            found.append(Effects(design, kept, factor, suffix))
        matrices.append(z.toarray())
    return tuple(found), np.column_stack(matrices)


def _spans(parts: tuple[Columns, ...]) -> list[slice]:
    edges = np.cumsum([0, *(len(part.kept) for part in parts)]).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def _structure(random: tuple[Effects, ...]) -> dict[str, Any]:
    """Say which factor each column of Z belongs to, and which entries of the root are free."""
    blocks = [np.add(Block(0, s.stop - s.start).entries, s.start) for s in _spans(random)]
    factor_of = np.array([part.factor for part in random for _ in part.kept])
    return {"factor_of": factor_of, "entries": tuple(np.concatenate(blocks, axis=1))}


def _narrowed(parts: tuple[Any, ...], kept: Ints) -> tuple[tuple[Any, ...], Ints, list[str]]:
    """Keep some of the columns that the parts hold side by side, and name the others."""
    names = [name for part in parts for name in part.names]
    stays = np.isin(np.arange(len(names)), kept)
    pairs = zip(parts, _spans(parts), strict=True)
    narrow = tuple(replace(part, kept=part.kept[stays[s]]) for part, s in pairs if stays[s].any())
    return narrow, kept, [names[j] for j in np.flatnonzero(~stays)]


def _check_size(rows: Rows) -> None:
    if rows.n_params > MOST_PARAMETERS or rows.z.shape[1] > MOST_EFFECTS:
        raise InputError(
            f"The model has {rows.n_params:,} parameters and {rows.z.shape[1]} random effects a "
            f"row; the limits are {MOST_PARAMETERS:,} and {MOST_EFFECTS}. Leave some terms out."
        )


def _check_random(model: Model) -> None:
    """Refuse random effects whose variances cannot be told from one another or from noise."""
    rows = model.rows
    binary = isinstance(rows.family, Binomial) and rows.trials.max() == 1
    seen: list[tuple[str, int]] = []
    for part, span in zip(model.random, model.spans, strict=True):
        levels, group = rows.levels[:, part.factor], model.groupings[part.factor].name
        refuse_collinear(rows.z[:, span].T @ rows.z[:, span], part.names)
        for name, factor in seen:
            other = rows.levels[:, factor]
            if name in part.names and is_nested(levels, other) and is_nested(other, levels):
                if factor == part.factor:
                    raise InputError(
                        f"{show(group)} has the random effect {show(name)} twice. To add a slope "
                        f"alone, write '(0 + x | {group})'."
                    )
                raise InputError(
                    f"{show(group)} and {show(model.groupings[factor].name)} group the rows in the "
                    "same way, so their variances cannot be told apart. Leave one out."
                )
        seen += [(name, part.factor) for name in part.names]
        lone = "Intercept" in part.names and np.bincount(levels).max() == 1
        if lone and (binary or isinstance(rows.family, Gaussian)):
            raise InputError(
                f"Every level of {show(group)} has one row, so its variance cannot be told from "
                "that of the responses. Group by a column whose values repeat."
            )

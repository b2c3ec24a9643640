"""Run one DIF analysis: choose the anchors, test the items, and lay out the result."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from irtglmm.arrays import Floats, Mask
from irtglmm.engine.repeat import progress_bar, repeat
from irtglmm.engine.results import TestResult
from irtglmm.errors import AccuracyWarning, InputError, counted, listing, show, warn
from irtglmm.inference.resampling import tail_share
from irtglmm.invariance.consequences import Curves, impact_table
from irtglmm.invariance.dif_result import DifResult
from irtglmm.invariance.findings import DELTA_PER_LOGIT, Findings, Rule, ets_class
from irtglmm.invariance.grouping import Grouping
from irtglmm.invariance.impact import SLOPE, THRESHOLDS, UNIFORM, ImpactModel
from irtglmm.invariance.lr_method import likelihood_ratios
from irtglmm.invariance.matching import logistic, mantel_haenszel, prorated_totals
from irtglmm.invariance.purify import Purified, purify
from irtglmm.invariance.score_method import PARTS, ScoreMethod

_SMALL_GROUP = 20


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `dif`. `items` includes those that were set aside."""

    items: list[Hashable]
    model: str
    method: str
    anchoring: str
    named: list[Hashable]
    rule: Rule
    dif_type: str
    n_resamples: int | None
    seed: Any
    n_jobs: int | None
    progress: bool

    @property
    def parts(self) -> tuple[int, ...]:
        """The parts of an item that are tested."""
        return (UNIFORM, THRESHOLDS, SLOPE) if self.dif_type == "all" else (PARTS[self.dif_type],)


def analyse(model: ImpactModel, request: Request, notes: list[str]) -> DifResult:
    """Analyse one covariate; `notes` are those so far."""
    grouping, rule, names = model.grouping, request.rule, model.likelihood.responses.items
    score = _score_method(model, request)
    with progress_bar(None, f"DIF by {grouping.covariate.name}", request.progress) as bar:
        path, df = score.together(np.ones(model.n_items, bool))
        if not df:
            raise InputError(
                f"No DIF can be tested along {show(grouping.covariate.name)}: the groups have too "
                "few items in common."
            )
        found, history, more = _find(score, request, bar.update)
    suspects = history[-1]
    notes = [grouping.covariate.describe(), *notes, *more]
    statistic = float(path.max())
    pvalue = float(grouping.pvalues(np.array([statistic]), np.array([df]))[0])
    overall_notes: tuple[str, ...] = ()
    if request.n_resamples is not None:
        pvalue, overall_notes = _permute(score, request, suspects, found, statistic)
    if request.anchoring == "named":
        found.withdraw(~suspects)
        found.notes |= dict.fromkeys(np.flatnonzero(~suspects).tolist(), "named anchor")
    flagged = rule.flags(found.pvalue)
    if request.anchoring == "all" and request.method == "score":
        for j in np.flatnonzero(flagged):
            score.refine(found, score.refit(np.arange(model.n_items) == j), j)

    freed = suspects if request.anchoring == "named" else flagged | suspects
    if freed.all():
        freed[np.nanargmax(found.pvalue)] = False
    refit = score.refit(freed)
    notes += [*overall_notes, *_remarks(model, request, suspects, flagged, refit.exact)]
    curves = Curves.of(model, refit.fit)
    index = pd.Index(names, name="item", tupleize_cols=False)
    peaks = found.peak
    if grouping.ordered and request.method != "score":
        peaks = np.where(freed, refit.peak, len(grouping.cuts) // 2)
    process, critical = _process(grouping, found, index, request)
    groups = [_group_names(grouping, request, peak) for peak in found.peak]
    return DifResult(
        overall=TestResult(
            name=f"Score test of DIF in any item along {show(grouping.covariate.name)}",
            statistic=statistic,
            pvalue=pvalue,
            df=df,
            notes=overall_notes,
        ),
        table=_table(model, request, found, suspects, groups),
        anchors=index[~suspects].tolist(),
        impact=impact_table(grouping, refit.fit if refit.exact else model.null),
        expected_score=curves.expected_score(grouping, list(refit.freed)),
        group_effects=pd.DataFrame(
            {"effect": found.effect.ravel(), "effect_se": found.se.ravel()},
            pd.MultiIndex.from_tuples(
                [(item, g) for item, each in zip(names, groups, strict=True) for g in each[1:]],
                names=["item", "group"],
            ),
        ),
        history=pd.DataFrame(
            ~np.array(history), pd.RangeIndex(1, len(history) + 1, name="round"), index
        ),
        process=process,
        critical=critical,
        by=grouping.covariate.name,
        kind=grouping.covariate.kind,
        reference=None if grouping.ordered else grouping.labels[:1].tolist()[0],
        model=request.model,
        method=request.method,
        anchoring=request.anchoring,
        adjust=rule.adjust,
        alpha=rule.alpha,
        dif_type=request.dif_type,
        models_impact=model.impact,
        n_cases=round(grouping.counts.sum()),
        n_quad=model.likelihood.n_quad,
        weighted=model.likelihood.cases.weight_type is not None,
        n_resamples=request.n_resamples,
        notes=tuple(notes),
        _curves=curves,
        _groups={
            item: (j, grouping.focal_patterns(peak), grouping.group_names(peak))
            for j, (item, peak) in enumerate(zip(names, peaks, strict=True))
        },
    )


def _score_method(model: ImpactModel, request: Request) -> ScoreMethod:
    """Logistic regression can test slopes that the item model lacks; then that tests shifts."""
    parts = tuple(part for part in request.parts if part in model.basis.part)
    return ScoreMethod(model, parts or (UNIFORM,))


def _tester(
    score: ScoreMethod, request: Request, tick: Callable[[], object]
) -> Callable[[Mask], Findings]:
    model = score.model
    responses = model.likelihood.responses
    testers: dict[str, Callable[[Mask], Findings]] = {
        "score": score.against,
        "mh": partial(mantel_haenszel, responses, model.grouping),
        "logistic": partial(logistic, responses, model.grouping, parts=request.parts),
        "lr": partial(likelihood_ratios, model, score.parts, tick=tick),
    }
    return testers[request.method]


def _find(score: ScoreMethod, request: Request, tick: Callable[[], object]) -> Purified:
    """Test the items against the anchors asked for. Score tests choose those of "lr"."""
    test, rule, n_items = _tester(score, request, tick), request.rule, score.model.n_items
    if request.anchoring != "auto":
        items = score.model.likelihood.responses.items
        suspects = np.array([bool(request.named) and item not in request.named for item in items])
        if suspects.all():
            raise InputError(f"The anchors {listing(request.named)} were set aside. Name others.")
        return Purified(test(suspects), [suspects])

    def propose(suspects: Mask, found: Findings) -> Mask:
        tick()
        return rule.flags(found.pvalue) if matching else score.propose(suspects, found, rule)

    matching = request.method in ("mh", "logistic")
    purified = purify(test if matching else score.against, propose, n_items)
    if request.method == "lr":
        return purified._replace(findings=test(purified.history[-1]))
    return purified


def _permute(
    score: ScoreMethod, request: Request, suspects: Mask, found: Findings, overall: float
) -> tuple[float, tuple[str, ...]]:
    """Put permutation p-values in `found`, and return the overall one with notes."""
    assert request.n_resamples is not None
    model = score.model
    matched = np.rint(prorated_totals(model.likelihood.responses)) * model.impact
    task = partial(_permuted, replace(model), request, suspects, matched)
    runs = repeat(
        task, request.n_resamples, seed=request.seed, n_jobs=request.n_jobs,
        progress=request.progress, label="permutations",
    )  # fmt: skip
    failures = runs.report("permutation")
    draws = np.array(list(runs.values.values()))
    found.pvalue = tail_share(found.statistic, draws[:, 1:])
    for name in [name for name in found.columns if name.startswith("pvalue_")]:
        del found.columns[name]
    among = " among persons with the same total" * model.impact
    notes = [f"The p-values are from {len(draws):,} permutations of the covariate{among}."]
    tested = np.count_nonzero(found.df)
    if request.rule.adjust in ("holm", "bonferroni") and tested > request.rule.alpha * (
        len(draws) + 1
    ):
        needed = int(np.ceil(5 * tested / request.rule.alpha))
        message = f"Too few permutations for any item to be flagged: use n_resamples={needed}."
        notes.append(warn(message, AccuracyWarning))
    return float(tail_share(overall, draws[:, 0])), (*notes, *failures)


def _permuted(
    model: ImpactModel, request: Request, suspects: Mask, matched: Floats, rng: np.random.Generator
) -> Floats:
    """The overall and item statistics once the covariate is shuffled within `matched`."""
    covariate = model.grouping.covariate
    codes = np.empty_like(covariate.codes)
    shuffled = np.lexsort((rng.random(len(codes)), matched))
    codes[np.argsort(matched, kind="stable")] = covariate.codes[shuffled]
    grouping = replace(model.grouping, covariate=replace(covariate, codes=codes))
    score = _score_method(replace(model, grouping=grouping), request)
    test = score.from_null if request.method == "score" else _tester(score, request, lambda: None)
    overall = score.together(np.ones(model.n_items, bool))[0].max()
    return np.append(overall, test(suspects).statistic)


def _group_names(grouping: Grouping, request: Request, peak: int) -> list[Any]:
    if grouping.ordered and request.method != "score":
        return [f"{side} {grouping.covariate.name}" for side in ("lower", "higher")]
    return grouping.group_names(peak)


def _table(
    model: ImpactModel, request: Request, found: Findings, suspects: Mask, groups: list[list[Any]]
) -> pd.DataFrame:
    grouping, rule, each = model.grouping, request.rule, np.arange(model.n_items)
    with np.errstate(invalid="ignore"):
        focal = np.nan_to_num(np.abs(found.effect / found.se), nan=-1).argmax(axis=1)
    effect, se = found.effect[each, focal], found.se[each, focal]
    known, half = ~np.isnan(effect), ndtri(0.975) * se
    focal_names = [names[1 + g] for names, g in zip(groups, focal, strict=True)]
    favours = [
        names[0] if e > 0 else f for names, f, e in zip(groups, focal_names, effect, strict=True)
    ]
    columns: dict[str, Any] = {
        "n": [round(counts.sum()) for counts in model.category_counts],
        "statistic": found.statistic,
        "df": found.df,
        "pvalue": found.pvalue,
        "p_adjusted": rule.adjusted(found.pvalue),
        "flagged": rule.flags(found.pvalue),
        "effect": effect,
        "effect_se": se,
        "effect_lower": effect - half,
        "effect_upper": effect + half,
        "favours": _where(known, favours),
        "delta": DELTA_PER_LOGIT * effect,
        "ets_class": ets_class(effect, se, found.pvalue, rule.alpha),
    }
    if found.effect.shape[1] > 1:
        columns["focal"] = _where(known, focal_names)
    if grouping.ordered and request.method == "score":
        columns["cut"] = pd.Series(grouping.labels[grouping.cuts[found.peak]]).where(found.df > 0)
    if request.method == "mh":
        columns["odds_ratio"] = np.exp(effect)
    columns |= {name: p for name, p in found.columns.items() if not np.isnan(p).all()}
    columns |= {"anchor": ~suspects, "note": [_item_note(model, found, j) for j in each]}
    table = pd.DataFrame(columns).set_axis(list(model.likelihood.responses.items))
    if len(table) < len(request.items):
        blank = {"n": 0, "df": 0, "flagged": False, "anchor": False}
        blank["note"] = "set aside: its responses do not vary"  # type: ignore[assignment]
        filled = {
            name: table[name].reindex(request.items, fill_value=v) for name, v in blank.items()
        }
        table = table.reindex(request.items).assign(**filled)
    return table.rename_axis("item")


def _where(known: Mask, values: list[Any]) -> pd.Series:
    return pd.Series([v if k else None for v, k in zip(values, known, strict=True)], dtype=object)


def _item_note(model: ImpactModel, found: Findings, j: int) -> str:
    grouping, seen = model.grouping, model.category_counts[j].any(axis=1)
    if not grouping.ordered and not seen.all():
        return f"not administered to {listing(grouping.labels[~seen])}"
    if j in found.notes or found.df[j]:
        return found.notes.get(j, "")
    if grouping.ordered and not grouping.compare(seen.astype(float)).all(axis=1).any():
        return "not administered on both sides of any cut"
    return "not tested: nothing to compare it with"


def _process(
    grouping: Grouping, found: Findings, items: pd.Index, request: Request
) -> tuple[pd.DataFrame | None, pd.Series | None]:
    """The statistics by cut, and their critical values unless the p-values are resampled."""
    if not grouping.ordered or found.path is None:
        return None, None
    level = request.rule.level(found.pvalue)
    dfs = set(found.df.tolist()) - {0} if request.n_resamples is None else set()
    by_df = {df: grouping.critical(level, df) for df in dfs}
    critical = pd.Series([by_df.get(df, np.nan) for df in found.df], items, name="critical")
    return pd.DataFrame(found.path, grouping.labels[grouping.cuts], items), critical


def _remarks(
    model: ImpactModel, request: Request, suspects: Mask, flagged: Mask, exact: bool
) -> list[str]:
    grouping, name = model.grouping, show(model.grouping.covariate.name)
    notes = []
    if not grouping.ordered:
        notes.append(f"The reference group is {show(grouping.labels[0])}.")
    elif request.method != "score":
        notes.append(f"DIF is taken as linear in {name}; effects compare its upper and lower half.")
    sizes = grouping.compare(grouping.counts)
    if sizes.min() < _SMALL_GROUP and request.n_resamples is None:
        comparison, group = np.unravel_index(sizes.argmin(), sizes.shape)
        message = (
            f"The group {show(grouping.group_names(int(comparison))[group])} has "
            f"{counted(round(sizes.min()), 'person')}, too few for large-sample p-values. Merge "
            "groups, or resample (n_resamples)."
        )
        notes.append(warn(message, AccuracyWarning))
    if request.anchoring == "auto" and 2 * (flagged | suspects).sum() > len(flagged):
        message = (
            f"More than half the items show DIF along {name}, so the data cannot tell which are "
            "the clean ones. Name the anchors on grounds of content."
        )
        notes.append(warn(message))
    if request.method in ("mh", "logistic") and (model.likelihood.responses.codes < 0).any():
        message = (
            "Responses are missing, so persons were matched on prorated totals. That flags too "
            "many items when groups differ in ability; the score method does not."
        )
        notes.append(warn(message, AccuracyWarning))
    if not exact:
        message = (
            "The model could not be refitted with the non-anchor items free, so what rests on that "
            "fit is a one-step approximation, which understates large effects."
        )
        notes.append(warn(message, AccuracyWarning))
    return notes

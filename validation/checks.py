"""One figure of the paper beside ours, with its tolerance and verdict."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

_WIDTH = 100


@dataclass(frozen=True)
class Tolerance:
    """How far a value may lie from its target: by a difference, a share of it, or a factor."""

    size: float
    kind: Literal["absolute", "relative", "factor"] = "absolute"

    def allows(self, value: float, target: float) -> bool:
        """Whether the value is close enough. NaN never is."""
        if self.kind == "factor":
            return bool(target / self.size <= value <= target * self.size)
        scale = abs(target) if self.kind == "relative" else 1.0
        return bool(abs(value - target) <= self.size * scale)

    def __str__(self) -> str:
        forms = {"absolute": f"{self.size:g}", "relative": f"{self.size:.1%}"}
        return forms.get(self.kind, f"x{self.size:g}")


@dataclass(frozen=True)
class Check:
    """Our value is held to the `reference` if there is one, and otherwise to the `printed` figure.

    Both are text, to keep their digits. A `reason` says why the printed figure is not the target.
    """

    name: str
    printed: str
    ours: float
    tolerance: Tolerance
    reference: str = ""
    reason: str = ""

    @property
    def passed(self) -> bool:
        """Whether our value is within the tolerance of its target."""
        return self.tolerance.allows(self.ours, float(self.reference or self.printed))


@dataclass(frozen=True)
class Section:
    """The checks on one data set, and anything else to say of it."""

    title: str
    checks: Sequence[Check]
    remark: str = ""

    def __str__(self) -> str:
        reasons = list(dict.fromkeys(check.reason for check in self.checks if check.reason))
        rows = [("", "printed", "reference", "ours", "tolerance", "verdict")] * bool(self.checks)
        for check in self.checks:
            verdict = "ok" if check.passed else "MISS"
            if check.reason:
                verdict += f", paper differs [{reasons.index(check.reason) + 1}]"
            figures = check.printed or "-", check.reference or "-", _digits(check.ours)
            rows.append((check.name, *figures, str(check.tolerance), verdict))
        lines = [f"{a:<42}{b:>16}{c:>12}{d:>12}{e:>11}  {f}" for a, b, c, d, e, f in rows]
        notes = [self.remark, *(f"[{k}] {reason}" for k, reason in enumerate(reasons, 1))]
        wrapped = [textwrap.fill(note, _WIDTH) for note in notes if note]
        return "\n".join([self.title, "=" * len(self.title), *lines, *wrapped])


def each(
    name: str,
    ours: Iterable[tuple[object, float]],
    tolerance: Tolerance,
    printed: str = "",
    reference: str = "",
    reason: str = "",
) -> list[Check]:
    """Check several labelled values against figures that are separated by spaces."""
    pairs = list(ours)
    columns = [figures.split() or [""] * len(pairs) for figures in (printed, reference)]
    return [
        Check(f"{name} {label}", in_paper, value, tolerance, correct, reason)
        for (label, value), in_paper, correct in zip(pairs, *columns, strict=True)
    ]


def _digits(value: float) -> str:
    if 0 < abs(value) < 1e-3:
        return f"{value:.3e}"
    return np.format_float_positional(value, 5 if abs(value) < 10 else 4, trim="-")

"""The item models, and their response curves at any ability.

Step k of an item has the predictor ``d[k] + a * ability``. It is the log-odds of category k against
k - 1 in adjacent-category models, and of k or above against the rest in the graded model.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from irtglmm.arrays import Floats, Ints
from irtglmm.errors import check_choice


@dataclass(frozen=True)
class ItemModel:
    """What sets one item model apart from the others."""

    title: str
    binary: bool = False
    slopes: bool = False
    graded: bool = False
    common_scale: bool = False


MODELS = {
    "rasch": ItemModel("Rasch model", binary=True),
    "2pl": ItemModel("Two-parameter logistic model", binary=True, slopes=True),
    "pcm": ItemModel("Partial credit model"),
    "rsm": ItemModel("Rating scale model", common_scale=True),
    "gpcm": ItemModel("Generalised partial credit model", slopes=True),
    "grm": ItemModel("Graded response model", slopes=True, graded=True),
}


def item_model(name: str) -> ItemModel:
    """Look up a model by name, in any case."""
    name = name.lower() if isinstance(name, str) else name
    check_choice("model", name, MODELS)
    return MODELS[name]


class Item(NamedTuple):
    """One item's parameters. `d` is steps, or persons x steps; `a` is one slope, or one each."""

    name: Hashable
    d: Floats
    a: Floats
    graded: bool

    def predictor(self, ability: Floats) -> Floats:
        """Abilities x steps."""
        return self.d + (self.a * ability)[:, None]

    def probabilities(self, ability: Floats) -> Floats:
        """Abilities x categories."""
        eta = self.predictor(ability)
        if self.graded:
            return -np.diff(expit(eta), axis=1, prepend=1.0, append=0.0)
        return softmax(np.pad(np.cumsum(eta, axis=1), ((0, 0), (1, 0))), axis=1)

    def draw(self, ability: Floats, rng: np.random.Generator) -> Ints:
        """One category at each ability."""
        below = np.cumsum(self.probabilities(ability)[:, :-1], axis=1)
        return (rng.random(len(ability))[:, None] > below).sum(axis=1)

    def expected(self, ability: Floats) -> Floats:
        """The expected score, with categories scored 0, 1, ..."""
        p = self.probabilities(ability)
        return p @ np.arange(p.shape[1])

    def information(self, ability: Floats) -> Floats:
        """Fisher information about ability: the variance of its score."""
        p = self.probabilities(ability)
        if self.graded:
            above = np.cumsum(p[:, ::-1], axis=1)[:, ::-1]
            score = 1 - 2 * above + p
        else:
            score = np.arange(p.shape[1]) - self.expected(ability)[:, None]
        return self.a**2 * (p * score**2).sum(axis=1)

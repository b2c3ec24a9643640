"""The sample of the NPAS data on which the validation runs."""

import pandas as pd

from irtglmm.errors import InputError

ITEMS = [f"Q{j}" for j in range(1, 27)]


def npas_sample(raw: pd.DataFrame, n: int = 500) -> pd.DataFrame:
    """Take the first respondents who answered every item and both extraversion questions.

    Parameters
    ----------
    raw : pandas.DataFrame
        The table from `irtglmm.datasets.load_npas`, in which 0 is a missing answer.
    n : int
        The number of respondents.

    Returns
    -------
    pandas.DataFrame
        ``Q1`` to ``Q26``, scored 1 for an answer of 4 or 5 and 0 otherwise, and extraversion
        ``ext = (TIPI1 + 8 - TIPI6) / 2``.
    """
    complete = raw[(raw[[*ITEMS, "TIPI1", "TIPI6"]] > 0).all(axis=1)]
    if len(complete) < n:
        raise InputError(f"The NPAS table has {len(complete):,} complete rows; {n:,} are needed.")
    sample = complete.head(n).reset_index(drop=True)
    scored = (sample[ITEMS] >= 4).astype("int64")
    return scored.assign(ext=(sample["TIPI1"] + 8 - sample["TIPI6"]) / 2)

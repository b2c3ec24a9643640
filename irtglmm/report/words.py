"""Phrases that plots and reports share."""

from irtglmm.engine.results import format_p


def p_equals(p: float) -> str:
    """Write 'p = 0.0123', or 'p < 1e-300'."""
    return f"p = {format_p(p)}".replace("= <", "< ")

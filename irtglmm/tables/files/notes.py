"""The record of what was skipped, merged or recoded while a file was read."""

from collections import defaultdict

from irtglmm.errors import show, warn


class Notes:
    """Sentences for the user. Warnings wait until the whole file has proved readable."""

    def __init__(self) -> None:
        self._sentences: list[tuple[str, bool]] = []
        self._counts: dict[tuple[str, bool], dict[str, int]] = defaultdict(dict)

    def add(self, sentence: str, *, doubtful: bool = False) -> None:
        """Record a sentence; a doubtful one also becomes a warning."""
        self._sentences.append((sentence, doubtful))

    def count(self, template: str, column: str, cells: int, *, doubtful: bool = False) -> None:
        """Record cells of a column for one sentence, whose '{}' will list all such columns."""
        if cells:
            counts = self._counts[template, doubtful]
            counts[column] = counts.get(column, 0) + int(cells)

    def publish(self) -> list[str]:
        """Give the warnings, and return every sentence."""
        sentences = list(self._sentences)
        for (template, doubtful), counts in self._counts.items():
            where = ", ".join(f"{cells:,} in {show(name)}" for name, cells in counts.items())
            sentences.append((template.replace("{}", where), doubtful))
        return [warn(sentence) if doubtful else sentence for sentence, doubtful in sentences]

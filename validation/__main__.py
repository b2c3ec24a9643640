"""Reproduce the results of Wang, Graves, Rosseel and Merkle, and draw their figures."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from irtglmm.errors import InputError
from validation import npas, paper
from validation.checks import Section


def sections(folder: Path, download: bool) -> Iterator[Section]:
    """Run the analyses one by one, saving their figures in `folder`."""
    yield paper.lsat7(folder)
    yield paper.spisa()
    yield paper.epilepsy(folder)
    yield npas.real(folder, download)
    yield npas.simulated(folder)


def main(argv: Sequence[str] | None = None) -> int:
    """Print every check. Return 1 after a miss, and 2 if a file cannot be read or written."""
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument(
        "--figures", type=Path, default=Path(__file__).parent / "figures", help="their folder"
    )
    parser.add_argument("--download", action="store_true", help="fetch the NPAS file if need be")
    arguments = parser.parse_args(argv)
    print("Ours is held to the reference where there is one, and otherwise to the printed figure.")
    done = []
    try:
        arguments.figures.mkdir(parents=True, exist_ok=True)
        for section in sections(arguments.figures, arguments.download):
            print(f"\n{section}", flush=True)
            done.append(section)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    passed = [check.passed for section in done for check in section.checks]
    left_out = "".join(f" Not run: {section.title}." for section in done if not section.checks)
    print(f"\n{len(passed)} checks, {passed.count(False)} missed.{left_out}")
    print(f"The figures are in {arguments.figures}.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())

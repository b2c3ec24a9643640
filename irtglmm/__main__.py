"""``python -m irtglmm`` is the ``irtglmm`` command."""

from irtglmm.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())

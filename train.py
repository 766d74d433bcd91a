"""Train a model: ``python train.py KEY=VALUE ...``, the same as ``solarnets train``."""

import sys

from solarnets.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))

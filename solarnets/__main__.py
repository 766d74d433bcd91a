"""``python -m solarnets``."""

from solarnets.cli import main

raise SystemExit(main())

"""Lets `python -m controller.cli` do what `wdpc` does."""

import sys

from controller.cli.main import main

sys.exit(main())

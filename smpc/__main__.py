"""Run the command line as ``python -m smpc``."""

import sys

from smpc.cli import main

sys.exit(main())

"""`python -m dchoice`."""

import sys

from dchoice.cli import main

sys.exit(main())

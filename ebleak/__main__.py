"""`python -m ebleak COMMAND`, for launchers that need the interpreter named."""

import sys

from ebleak.cli import main

sys.exit(main())

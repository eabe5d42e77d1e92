"""`python -m imagereg`."""

import sys

from imagereg.cli import main

sys.exit(main())

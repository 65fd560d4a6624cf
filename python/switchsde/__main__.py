"""``python -m switchsde``."""

import sys

from switchsde._cli import main

sys.exit(main())

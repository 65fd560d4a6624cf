"""``python -m switchsde``."""

import sys

from switchsde._app.cli import main

sys.exit(main())

"""`python -m m22_flwr.cli` is the `m22` command."""

import sys

from m22_flwr.cli.main import main

sys.exit(main())

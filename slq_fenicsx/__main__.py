"""Entry point of `python -m slq_fenicsx`, which runs the `slq` command."""

import sys

from slq_fenicsx.cli.main import main

sys.exit(main())

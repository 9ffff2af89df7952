"""`python -m slq_fenicsx` is `slq`."""

import sys

from slq_fenicsx.cli.main import main

sys.exit(main())

"""`python -m pymc_spleaf` is the `pymc-spleaf` command."""

import sys

from pymc_spleaf.cli import main

if __name__ == "__main__":
    sys.exit(main())

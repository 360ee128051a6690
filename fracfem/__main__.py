"""`python -m fracfem` is the `fracfem` command."""

import sys

from fracfem.drivers.main import main

if __name__ == "__main__":
    sys.exit(main())

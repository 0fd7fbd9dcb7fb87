"""`python -m invgd`."""

import sys

from invgd.cli import main

if __name__ == "__main__":
    sys.exit(main())

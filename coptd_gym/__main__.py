"""`python -m coptd_gym` is `coptd`."""

import sys

from coptd_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m torchmsvar`, which is also how torchrun starts it."""

import sys

from torchmsvar.cli import main

if __name__ == "__main__":
    sys.exit(main())

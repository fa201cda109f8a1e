"""Run the command line as ``python -m mixbayes``."""

import sys

from mixbayes.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""``python -m torch_polar`` is ``torch-polar``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())

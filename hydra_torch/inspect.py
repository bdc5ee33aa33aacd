"""python -m hydra_torch.inspect"""

import sys

from .commands.inspect import main

if __name__ == "__main__":
    sys.exit(main())

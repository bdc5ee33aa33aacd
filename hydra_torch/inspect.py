"""python -m hydra_torch.inspect"""

import sys
from collections.abc import Sequence

from .commands.starting import start


def main(argv: Sequence[str] | None = None) -> int:
    return start("inspect", argv, owns_process=__name__ == "__main__")


if __name__ == "__main__":
    sys.exit(main())

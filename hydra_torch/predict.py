"""python -m hydra_torch.predict"""

import sys
from collections.abc import Sequence

from .commands.starting import start


def main(argv: Sequence[str] | None = None) -> int:
    return start("predict", argv, owns_process=__name__ == "__main__")


if __name__ == "__main__":
    sys.exit(main())

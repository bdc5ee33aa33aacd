"""The `hydra-torch` command."""

import sys

from .commands.starting import start
from .version import __version__

COMMANDS = {
    "train": "fit a model to a data file",
    "shard": "convert a data file to shards, which load with no parsing",
    "predict": "apply a model to a data file",
    "inspect": "list a model's coefficients by name",
    "analyze": "tell how a data file suits a planned number of ranks",
}


def main() -> int:
    name, *arguments = sys.argv[1:] or [""]
    if name in COMMANDS:
        return start(name, arguments, owns_process=True)
    if name == "--version":
        print(__version__)
        return 0
    usage = "usage: hydra-torch COMMAND [--help] ...\n\n" + "\n".join(
        f"  {c:9}{what}" for c, what in COMMANDS.items()
    )
    if name in ("-h", "--help"):
        print(usage)
        return 0
    print(f"error: there is no command {name!r}\n" * bool(name) + usage, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())

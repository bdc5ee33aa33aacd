"""What all commands share: joining torchrun's process group, and ending with a short message."""

import argparse
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta

import torch.distributed as dist
from torch.distributed import Store

from ..comm import Communicator, GroupCommunicator, Solo
from ..comm.devices import DeviceFull
from ..errors import ConvergenceWarning, InputError, MissingExtra, PeerError, redacted, require_number
from ..store.files import check_writable
from ..util.storage import locate
from ..version import __version__
from .meeting import join_group
from .signals import Stopped

Command = Callable[[argparse.Namespace, Communicator], int | None]

#: The arguments that may differ between nodes. Files are compared by their content, once they are open.
_LOCAL = (
    "data",
    "model",
    "target",
    "test",
    "test_target",
    "out",
    "report",
    "plot",
    "threads",
    "device",
    "kernels",
    "quiet",
    "timeout",
)


class _Note(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"note: {redacted(record.getMessage())}"


def run(command: Command, parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Run a command on this rank, and return the exit status: 2 for bad input, and 1 for a lost peer."""
    args = parser.parse_args(argv)
    job = _Job()
    try:
        comm = job.join(args)
        comm.require_same(_agreed(parser, args))
        with _notes_from(comm.rank == 0), comm.busy(), comm.watching_memory():
            return command(args, comm) or 0
    except (InputError, MissingExtra) as error:
        job.say_once(f"error: {error}")
        return 2
    except MemoryError as error:
        print(f"error: out of memory: use more machines, or less data. {error}", file=sys.stderr)
        return 2
    except DeviceFull as error:
        job.say_once(f"error: {error}")
        job.abandon(2)
        return 2
    except PeerError as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        job.abandon(1)
        return 1
    except Stopped as stop:
        if str(stop):
            job.say_once(str(stop))
        return stop.status
    except BrokenPipeError:  # the reader of standard output, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    finally:
        job.leave()


def _agreed(parser: argparse.ArgumentParser, args: argparse.Namespace) -> dict[str, str]:
    """What all ranks must have alike, so that they can say so before they load anything."""
    given = {name: value for name, value in vars(args).items() if name not in _LOCAL}
    if given.get("checkpoint") is not None:
        given["checkpoint"] = "a folder"
    flags = {
        f"--{name.replace('_', '-')}": "none" if value is None else redacted(str(value))
        for name, value in given.items()
    }
    return {"the version of hydra_torch": __version__, "the command": parser.prog, **flags}


def check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Check that every output can be written, and would replace no input and no other output."""
    taken = [locate(name).identity for name in inputs if name]
    for name in outputs:
        if name is not None:
            check_writable(name)
            if locate(name).identity in taken:
                raise InputError(
                    f"{name} is given twice, and would be overwritten: choose another output file"
                )
            taken.append(locate(name).identity)


class _Job:
    def __init__(self) -> None:
        self._store: Store | None = None

    def join(self, args: argparse.Namespace) -> Communicator:
        """Under torchrun, use Gloo on the CPU, and NCCL with one GPU for each local rank."""
        require_number("--timeout", args.timeout, 0.001)
        if dist.is_initialized():
            assert dist.group.WORLD is not None
            return GroupCommunicator(dist.group.WORLD)
        if int(os.environ.get("WORLD_SIZE", "1")) == 1:
            return Solo()
        self._store = join_group(getattr(args, "device", "cpu"), args.timeout)
        assert dist.group.WORLD is not None
        return GroupCommunicator(dist.group.WORLD)

    def say_once(self, message: str) -> None:
        """The first rank to get here speaks. The others wait, since torchrun ends all when one exits."""
        store, shown = self._store, False
        with suppress(RuntimeError):
            if store is not None and store.add("errors", 1) > 1:
                store.wait(["error shown"], timedelta(seconds=5))
                shown = True
        if not shown:
            print(redacted(message), file=sys.stderr, flush=True)
        if store is not None:
            with suppress(RuntimeError):
                store.set("error shown", "")
                store.add("errors over", 1)
                # The store may live in rank 0, and a rank that finds it gone would speak again.
                deadline = time.monotonic() + 2 * (dist.get_rank() == 0)
                while time.monotonic() < deadline and store.add("errors over", 0) < dist.get_world_size():
                    time.sleep(0.01)

    def abandon(self, status: int) -> None:
        """End this process at once. Closing a group in good order can wait for ever on a lost peer."""
        if self._store is not None:
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(status)

    def leave(self) -> None:
        if self._store is not None:
            dist.destroy_process_group()


@contextmanager
def _notes_from(speaks: bool) -> Iterator[None]:
    """Show warnings and notes as plain lines, from one rank."""
    logger = logging.getLogger("hydra_torch")
    handler = logging.StreamHandler(sys.stderr) if speaks else logging.NullHandler()
    handler.setFormatter(_Note())

    def show(message: Warning | str, *where: object, **more: object) -> None:
        if speaks:
            print(f"warning: {redacted(str(message))}", file=sys.stderr, flush=True)

    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=ConvergenceWarning)
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)

"""Fits down a grid of strengths, each with a name for its checkpoints and a place on the progress bar."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..fit.fitting import Fit
from ..fit.progress import Job
from ..problem.family import Family
from ..results.fits import Chain, Fits, Single
from ..results.result import Result
from ..util.arrays import Array
from .classes import each_class, positives


@dataclass(frozen=True)
class Sweep:
    """The one driver of paths."""

    family: Family
    strengths: Array
    job: Job = field(default_factory=Job)
    #: Solves the present problem. It gets a name that no other fit of the job has.
    run: Callable[[Fit, str], Result] = lambda fit, place: fit.run()
    #: Whether `run` must see every fit, as a callback or a checkpoint must. All ranks must agree.
    watched: bool = False

    def fits(self, fit: Fit, rows: str, positive: int, share: float = 1.0) -> Iterator[Fits]:
        """Collective. For the problem that is set up, whose `rows` have this `share` of all weight."""
        folder, point = rows + f"/class-{positive}" * (len(positives(fit)) > 1), 0
        fit.require_valid(self.family)
        fit.points = len(self.strengths)
        while point < len(self.strengths):
            fit.set_strength(self.family, float(self.strengths[point]), share)
            batch = None if self.watched else fit.follow(self.strengths[point:])
            found = batch or Single(self.run(fit, f"{folder}/point-{point}"))
            self.job.tick(self.strengths[point : point + len(found)].tolist(), found.figures()[0][-1])
            point += len(found)
            yield found

    def within(self, fit: Fit, most: int | None = None) -> list[Chain]:
        """Collective. Each class's fits to all rows, until they have more than `most` nonzeros together."""
        paths: list[list[Fits]] = []
        sizes, count = np.zeros(len(self.strengths), int), len(self.strengths)
        for positive in each_class(fit):
            paths.append([])
            done = 0
            for found in self.fits(fit, "all-rows", positive):
                paths[-1].append(found)
                done += len(found)
                sizes[done - len(found) : done] += found.figures()[0]
                if most is not None and sizes[:done].max() > most:
                    count = min(count, int((sizes > most).argmax()))
                if isinstance(found, Single) and found[0].stop_reason == "callback":
                    count = min(count, done)
                if done >= count:
                    break
            if not count:
                raise InputError(
                    f"the first strength, {self.strengths[0]:.6g}, gives {sizes[0]:,} nonzeros already, "
                    f"and at most {most:,} are allowed: only a strong enough L1 penalty gives fewer"
                )
        return [Chain(path, count) for path in paths]

"""Fits down a grid of strengths, each with a name for its checkpoints and a place on the progress bar."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..fit.fitting import Fit
from ..fit.progress import Job
from ..results.result import Result
from ..util.arrays import Array
from .classes import each_class, positives
from .narrow import whole_path
from .strengths import Family
from .trend import Trend

_ALL = "all-rows"


@dataclass(frozen=True)
class Sweep:
    family: Family
    strengths: Array
    job: Job
    #: Solves the present problem. It gets a name that no other fit of the job has.
    run: Callable[[Fit, str], Result]
    #: Whether `run` must see every fit, as a callback or a checkpoint must.
    watched: bool = True

    def results(self, fit: Fit, rows: str, positive: int, share: float = 1.0) -> Iterator[Result]:
        """Collective. For the problem that is set up, whose `rows` have this `share` of all weight."""
        folder = rows + f"/class-{positive}" * (len(positives(fit)) > 1)
        trend = Trend(fit, corrects=rows != _ALL and not self.watched)  # a fold's results are only scored
        known = whole_path(fit, self.family, self.strengths) if rows == _ALL and not self.watched else {}
        for point, strength in enumerate(self.strengths.tolist()):
            if (result := known.get(point)) is None:
                fit.set_penalty(self.family.at(strength, share))
                trend.follow(strength)
                result = self.run(fit, f"{folder}/point-{point}")
                trend.note(strength)
            self.job.tick(strength, result)
            yield result

    def within(self, fit: Fit, most: int | None) -> list[list[Result]]:
        """Collective. Each class's fits to all rows, until they have more than `most` nonzeros together."""
        paths: list[list[Result]] = []
        sizes, count = np.zeros(len(self.strengths), int), len(self.strengths)
        for positive in each_class(fit):
            paths.append([])
            for point, result in zip(range(count), self.results(fit, _ALL, positive), strict=False):
                sizes[point] += result.nonzeros
                if most is not None and sizes[point] > most:
                    break
                paths[-1].append(result)
                if result.stop_reason == "callback":
                    break
            count = len(paths[-1])
            if not count:
                raise InputError(
                    f"the first strength, {self.strengths[0]:.6g}, gives {sizes[0]:,} nonzeros already, "
                    f"and at most {most:,} are allowed: only a strong enough L1 penalty gives fewer"
                )
        return [path[:count] for path in paths]

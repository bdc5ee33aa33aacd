"""What a loss is given for each row, besides the prediction."""

from dataclasses import dataclass

from ..util.arrays import Array


@dataclass(frozen=True)
class Targets:
    #: A classifier's are its classes' numbers once loaded, and +1 or -1 in a problem.
    y: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> "Targets":
        return Targets(*(vector[rows] for vector in self.vectors()))

    def vectors(self) -> tuple[Array, ...]:
        """The arguments that build it again."""
        return self.y, self.weights

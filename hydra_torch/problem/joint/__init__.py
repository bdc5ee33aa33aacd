"""Several outputs that are fitted together: softmax, and the square loss with a column of y for each.

Every tensor has a line for each output: x is (K, columns), and the predictions are (K, rows).
"""

from .primal import Joint, JointState
from .rows import Curvature

__all__ = ["Curvature", "Joint", "JointState"]

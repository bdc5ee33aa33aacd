"""scikit-learn estimators, with scikit-learn's parameters and scaling. They need the 'sklearn' extra."""

from ..errors import import_extra

import_extra("sklearn", "sklearn")

from .classifiers import LinearSVC, LogisticRegression, LogisticRegressionCV  # noqa: E402
from .glm import GammaRegressor, PoissonRegressor, TweedieRegressor  # noqa: E402
from .multi_task import MultiTaskElasticNet, MultiTaskLasso  # noqa: E402
from .regressors import ElasticNet, ElasticNetCV, Lasso, LassoCV, Ridge  # noqa: E402

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskElasticNet",
    "MultiTaskLasso",
    "PoissonRegressor",
    "Ridge",
    "TweedieRegressor",
]

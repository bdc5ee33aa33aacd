"""Linear classifiers. Several classes are fitted one against the rest, on data that is loaded once."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from ..errors import InputError, require_choice, require_number
from ..placement.dataset import Dataset
from ..problem.penalties import StandardPenalty
from ..selection.classes import each_class
from ..selection.strengths import checked_strengths, walk
from ..selection.validation import cross_validate
from ..util.arrays import Array
from .base import Linear, training_rows


def _inverse(C: Any) -> float:
    if math.inf != C:
        require_number("C", C, 1e-300)
    return float(1 / C)


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, Linear):  # type: ignore[misc]
    class_weight: Any = None
    #: No effect: the solver chooses the orientation, and never penalises the intercept.
    dual: Any = "auto"
    intercept_scaling: float = 1.0

    def decision_function(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return np.asarray(
            self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
        )

    def _coded(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Set `classes_`. Return each row's place in it, and each class's weight."""
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"a classifier needs two classes, but y has only one class: {classes[0]}")
        totals = np.bincount(codes, weights)
        if totals.any() and not totals.all():
            raise InputError(
                f"all sample weights of the class {classes[totals.argmin()]} are zero: drop its rows"
            )
        self.classes_ = classes
        if self.class_weight == "balanced":
            return codes, totals.mean() / np.where(totals > 0, totals, 1.0)
        return codes, compute_class_weight(self.class_weight, classes=classes, y=y)

    def _fit_classes(self, X: Any, codes: Array, weights: Array, reweigh: Any = None, **problem: Any) -> Self:
        """With several classes, `reweigh(positive, data)` gives the weights in one class's problem."""
        starts = self._warm_starts(1 if len(self.classes_) == 2 else len(self.classes_))
        fit = self._load(X, codes, weights, many_classes=True, x0=starts[0], **problem)
        self._keep([self._run(fit) for _ in each_class(fit, reweigh if len(starts) > 1 else None, starts)])
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class LinearSVC(_Classifier):
    """Minimises C·Σ loss + ‖w‖²/2, or + ‖w‖₁. Unlike scikit-learn's, the intercept is not penalised."""

    penalty: str = field(default="l2", kw_only=False)
    loss: str = field(default="squared_hinge", kw_only=False)
    C: float = 1.0
    multi_class: str = "ovr"
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        require_choice("penalty", self.penalty, ("l1", "l2"))
        require_choice("loss", self.loss, ("hinge", "squared_hinge"))
        require_choice("multi_class", self.multi_class, ("ovr",))
        # The solver's squared hinge has a factor of a half.
        strength = _inverse(self.C) / (1 if self.loss == "hinge" else 2)
        problem = {"loss": self.loss, "penalty": self._penalty(strength, float(self.penalty == "l1"))}
        X, y, weights = self._checked(X, y, sample_weight)
        codes, by_class = self._coded(y, weights)

        def reweigh(positive: int, data: Dataset) -> Array:
            """As in LIBLINEAR, a class's weight counts only in its own problem."""
            return np.where(data.targets.y == positive, by_class[positive], 1.0) * data.targets.weights

        several = len(by_class) > 2
        self._fit_classes(X, codes, weights if several else weights * by_class[codes], reweigh, **problem)
        self.n_iter_ = int(self.n_iter_.max())
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class _Logistic(_Classifier):
    #: "l1", "l2" and None overrule the L1 ratio.
    penalty: str | None = field(default="elasticnet", kw_only=False)
    #: No effect.
    solver: str = "lbfgs"
    n_jobs: int | None = None

    def predict_log_proba(self, X: Any) -> Array:
        """With several classes, each one's probability against the rest, scaled so that they sum to 1."""
        z = self.decision_function(X)
        return np.asarray(
            log_expit(np.column_stack([-z, z])) if z.ndim == 1 else log_softmax(log_expit(z), 1)
        )

    def predict_proba(self, X: Any) -> Array:
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def _l1_share(self, l1_ratio: float | None) -> float:
        kind = "elasticnet" if self.penalty == "deprecated" else self.penalty  # scikit-learn's own default
        if kind is not None:
            require_choice("penalty", kind, ("l1", "l2", "elasticnet"))
        return (l1_ratio or 0.0) if kind == "elasticnet" else float(kind == "l1")

    def _penalty_at(self, C: float, l1_ratio: float | None) -> StandardPenalty:
        return self._penalty(0.0 if self.penalty is None else _inverse(C), self._l1_share(l1_ratio))


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegression(_Logistic):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2.

    Unlike scikit-learn's, it fits several classes one against the rest, and not as one multinomial model.
    """

    C: float = 1.0
    l1_ratio: float | None = 0.0
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        penalty = self._penalty_at(self.C, self.l1_ratio)
        X, y, weights = self._checked(X, y, sample_weight)
        codes, by_class = self._coded(y, weights)
        return self._fit_classes(X, codes, weights * by_class[codes], loss="logistic", penalty=penalty)


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(_Logistic):
    """`LogisticRegression`, with one `C_` and `l1_ratio_` chosen for all classes along a path.

    `scores_` has the shape (folds, l1_ratios, Cs). `scoring` is accuracy by default.
    """

    Cs: Any = 10
    l1_ratios: Any = None
    cv: Any = None
    scoring: Any = None
    refit: bool = True
    use_legacy_attributes: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.use_legacy_attributes or not self.refit:
            raise InputError("only refit=True and use_legacy_attributes=False are supported")
        given = checked_strengths(self.Cs, None, ("Cs", ""))
        Cs = np.logspace(-4, 4, given) if isinstance(given, int) else given
        ratios = list(dict.fromkeys(map(self._l1_share, np.ravel(self.l1_ratios).tolist())))
        penalties = [[self._penalty_at(C, ratio) for C in Cs] for ratio in ratios]
        X, y, weights = self._checked(X, y, sample_weight)
        codes, by_class = self._coded(y, weights)
        splits = list(check_cv(self.cv, y, classifier=True).split(X, y))
        problem = {"loss": "logistic", "penalty": penalties[0][0], "many_classes": True}
        fit = self._load(X, codes, weights * by_class[codes], primal=True, **problem)
        scorer, trial = check_scoring(LogisticRegression(), self.scoring), LogisticRegression()
        trial.classes_ = self.classes_
        scores, order = np.zeros((len(splits), len(ratios), len(Cs))), np.argsort(Cs)
        training, grids = (
            training_rows(splits, len(y)),
            [[row[point] for point in order] for row in penalties],
        )
        for fold, line, paths in cross_validate(
            fit, training, lambda _: grids, self._run, lambda *at: at[-1]
        ):
            test = splits[fold][1]
            held_out, weighted = (
                (X[test], y[test]),
                {} if sample_weight is None else {"sample_weight": weights[test]},
            )
            for point, *results in zip(order, *paths, strict=True):
                trial._keep(results)
                scores[fold, line, point] = scorer(trial, *held_out, **weighted)
        line, point = np.unravel_index(scores.sum(axis=0).argmax(), scores.shape[1:])
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, np.array(ratios), scores
        self.C_, self.l1_ratio_ = float(Cs[point]), ratios[line]
        self._keep([next(walk(fit, [penalties[line][point]], self._run)) for _ in each_class(fit)])
        return self

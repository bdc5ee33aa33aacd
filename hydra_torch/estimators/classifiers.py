"""Linear classifiers. Several classes are fitted together, or each against the rest on data loaded once."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metadata_routing import MethodMapping
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from ..errors import InputError, require_choice, require_number
from ..fit.fitting import Fit
from ..placement.dataset import Dataset
from ..problem.family import Family
from ..problem.penalties import StandardPenalty
from ..results.fits import Chain
from ..results.result import Result
from ..selection.classes import solve_classes
from ..selection.folds import Fold
from ..selection.strengths import checked_strengths
from ..selection.validation import Trial, cross_validate
from ..util.arrays import Array, distinct, some
from .base import Linear, as_sparse, from_torch
from .scorers import held_out_scorer, scorer_of
from .splits import Split, routed, router, routes_metadata, splits_of

#: The share of the whole weight that a class without any is given, which keeps its intercept finite.
_TRACE = 1e-14


def _with_traces(codes: Array, weights: Array) -> Array:
    """The rows' weights, with so much more that every class has some."""
    totals = np.bincount(codes, weights)
    if not some(totals == 0):
        return weights
    return np.asarray(weights + np.where(totals > 0, 0.0, _TRACE * totals.sum() / np.bincount(codes))[codes])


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

    _wording = replace(Linear._wording, penalise="use a penalty, with a finite C")

    def decision_function(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return np.asarray(
            self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        return float(super().score(X, from_torch(y), from_torch(sample_weight)))

    def sparsify(self) -> Self:
        """Store `coef_` as a CSR matrix."""
        check_is_fitted(self, "coef_")
        self.coef_ = as_sparse(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self, "coef_")
        self.coef_ = self.coef_.toarray() if sp.issparse(self.coef_) else self.coef_
        return self

    def _coded(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Set `classes_`. Return each row's place in it, and each class's weight."""
        classes = distinct(y) if y.dtype.kind in "biuf" else y
        if (
            classes is y or 2 * len(classes) > len(y) or some(classes % 1)
        ):  # it is slow, and else finds nothing
            check_classification_targets(y)
            classes = np.unique(y)
        codes = classes.searchsorted(y)
        if len(classes) < 2:
            raise InputError(f"a classifier needs two classes, but y has only one class: {classes[0]}")
        totals = np.bincount(codes, weights)
        if np.count_nonzero(totals) == 1:
            raise InputError(f"all sample weights are zero outside the class {classes[totals.argmax()]}")
        self.classes_ = classes
        if self.class_weight == "balanced":
            return codes, totals.mean() / np.where(totals > 0, totals, 1.0)
        if self.class_weight is None:
            return codes, np.ones(len(classes))
        return codes, compute_class_weight(self.class_weight, classes=classes, y=y)

    def _fit_classes(self, X: Any, codes: Array, weights: Array, reweigh: Any = None, **problem: Any) -> Self:
        """With several classes, `reweigh(positive, data)` gives the weights in one class's problem."""
        starts = self._warm_starts(1 if len(self.classes_) == 2 else len(self.classes_))
        if problem["loss"] == "softmax":
            starts = [None if starts[0] is None else np.array(starts)]
        weights = _with_traces(codes, weights)
        fit = self._load(X, codes, weights, many_classes=True, x0=starts[0], **problem)
        if problem["loss"] == "softmax" and starts[0] is not None and self.fit_intercept:
            fit.intercept0 = np.array(self.intercept_, float)
        self._keep(solve_classes(fit, lambda own, _: self._run(own), reweigh if starts[1:] else None, starts))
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
            own = max(by_class[positive], _TRACE)
            return np.where(data.targets.y == positive, own, 1.0) * data.targets.weights

        several = len(by_class) > 2
        self._fit_classes(X, codes, weights if several else weights * by_class[codes], reweigh, **problem)
        self.n_iter_ = int(self.n_iter_.max())
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class _Logistic(_Classifier):
    #: "l1", "l2" and None overrule the L1 ratio.
    penalty: str | None = field(default="elasticnet", kw_only=False)
    #: "multinomial" is scikit-learn's model for more than two classes.
    multi_class: str = "ovr"
    #: No effect.
    solver: str = "lbfgs"
    n_jobs: int | None = None

    def _loss(self) -> str:
        """scikit-learn's own defaults, "auto" and "deprecated", mean its own model."""
        if self.multi_class not in ("auto", "deprecated"):
            require_choice("multi_class", self.multi_class, ("ovr", "multinomial"))
        return "logistic" if self.multi_class == "ovr" or len(self.classes_) == 2 else "softmax"

    def _keep(self, results: list[Result]) -> None:
        super()._keep(results)
        self.coef_, self.intercept_ = self._levelled(self.coef_, self.intercept_)

    def _levelled(self, coef: Array, intercept: Array) -> tuple[Array, Array]:
        """Softmax ignores what all classes share. Where no penalty decides that, they sum to 0."""
        if self._loss() != "softmax":
            return coef, intercept
        free = (self.penalty is None or getattr(self, "C", 1) == math.inf) and not self.positive
        return coef - coef.mean(axis=0) if free else coef, intercept - intercept.mean()

    def predict_log_proba(self, X: Any) -> Array:
        """Under "ovr", each class's probability against the rest, scaled so that they sum to 1."""
        z = self.decision_function(X)
        if z.ndim == 1:
            return np.asarray(log_expit(np.column_stack([-z, z])))
        return np.asarray(log_softmax(z if self._loss() == "softmax" else log_expit(z), 1))

    def predict_proba(self, X: Any) -> Array:
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def _l1_share(self, l1_ratio: float | None) -> float:
        kind = "elasticnet" if self.penalty == "deprecated" else self.penalty  # scikit-learn's own default
        if kind is not None:
            require_choice("penalty", kind, ("l1", "l2", "elasticnet"))
        share = (l1_ratio or 0.0) if kind == "elasticnet" else float(kind == "l1")
        if l1_ratio and l1_ratio != share:
            warnings.warn(f"penalty={kind!r} overrules l1_ratio={l1_ratio}: leave one out", stacklevel=4)
        return share

    def _penalty_at(self, C: float, l1_ratio: float | None) -> StandardPenalty:
        return self._penalty(0.0 if self.penalty is None else _inverse(C), self._l1_share(l1_ratio))


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegression(_Logistic):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2.

    Several classes are fitted one against the rest. `multi_class="multinomial"` gives scikit-learn's model.
    """

    C: float = 1.0
    l1_ratio: float | None = 0.0
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.penalty is None and self.C not in (1.0, math.inf):
            warnings.warn(f"penalty=None overrules C={self.C}: leave one out", stacklevel=2)
        penalty = self._penalty_at(self.C, self.l1_ratio)
        X, y, weights = self._checked(X, y, sample_weight)
        codes, by_class = self._coded(y, weights)
        weights = weights if self.class_weight is None else weights * by_class[codes]
        return self._fit_classes(X, codes, weights, loss=self._loss(), penalty=penalty)


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(_Logistic):
    """`LogisticRegression`, with one `C_` and `l1_ratio_` chosen for all classes along a path.

    `scores_` and `n_iter_` have the shape (folds, l1_ratios, Cs). `coefs_paths_` has a model at each such
    place, with the intercept last. `scoring` is accuracy by default. With `refit=False` the model is the
    mean of each fold's best.
    """

    Cs: Any = 10
    l1_ratios: Any = None
    cv: Any = None
    scoring: Any = None
    refit: bool = True
    use_legacy_attributes: bool = False

    def get_metadata_routing(self) -> Any:
        scoring = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
        return router(self).add(scorer=scorer_of(self.scoring), method_mapping=scoring)

    def _metadata(self, method: str, sample_weight: Any, params: dict[str, Any]) -> dict[str, Any]:
        """A scorer that was only named gets the weights unasked, as nothing can ask on its behalf."""
        asks = callable(self.scoring) and routes_metadata()
        metadata = routed(self, method, sample_weight if asks else None, params)
        if sample_weight is not None and not asks:
            metadata.setdefault("scorer", {})["sample_weight"] = from_torch(sample_weight)
        return metadata

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """By `scoring`."""
        given = self._metadata("score", sample_weight, params).get("scorer", {})
        check_is_fitted(self, "coef_")
        return float(scorer_of(self.scoring, self.classes_)(self, X, from_torch(y), **given))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params`, such as `groups`, go to the splitter."""
        given = checked_strengths(self.Cs, None, ("Cs", ""))
        Cs = np.logspace(-4, 4, given) if isinstance(given, int) else given
        listed = [None] if _unset(self.l1_ratios) else np.ravel(self.l1_ratios).tolist()
        if not listed:
            raise InputError("l1_ratios must hold at least one number")
        ratios = list(dict.fromkeys(map(self._l1_share, listed)))
        families = [Family(self._penalty_at(1.0, ratio)) for ratio in ratios]
        strengths = np.array(list(map(_inverse, Cs)))
        X, y, weights = self._checked(X, y, sample_weight)
        metadata = self._metadata("fit", None if sample_weight is None else weights, params)
        codes, by_class = self._coded(y, weights)
        splits, weights = splits_of(self, X, y, weights, metadata), weights * by_class[codes]
        problem = {"loss": self._loss(), "penalty": families[0].shape, "many_classes": True}
        fit = self._load(X, codes, _with_traces(codes, weights), primal=True, **problem)
        paths, steps = self._paths(fit, families, strengths, splits, codes, weights)
        scores = self._held_out_scores(paths, splits, X, y, metadata.get("scorer", {}))
        # A fold with no score abstains.
        ranked = np.nan_to_num(scores, nan=0.0, posinf=np.inf, neginf=-np.inf)
        if self.refit:
            line, point = np.unravel_index(ranked.sum(axis=0).argmax(), ranked.shape[1:])
            fit.points = 1
            fit.set_strength(families[line], float(strengths[point]))
            self._keep(solve_classes(fit, lambda own, _: self._run(own)))
        else:
            line, point = np.unravel_index(ranked.reshape(len(splits), -1).argmax(axis=1), ranked.shape[1:])
            mean = paths[np.arange(len(splits)), line, point].mean(axis=0).astype(self._dtype)
            self.coef_, self.intercept_ = mean[:, :-1], mean[:, -1]
        self.Cs_, self.l1_ratios_, self.n_iter_ = Cs, np.array(ratios), steps
        self.C_: Any = float(Cs[point].mean())
        self.l1_ratio_: Any = float(self.l1_ratios_[line].mean())
        self.scores_: Any = scores
        self.coefs_paths_: Any = paths if self.fit_intercept else paths[..., :-1]
        if self.use_legacy_attributes:
            self._make_legacy()
        return self

    def _paths(
        self,
        fit: Fit,
        families: list[Family],
        strengths: Array,
        splits: list[Split],
        codes: Array,
        weights: Array,
    ) -> tuple[Array, Array]:
        """The models and their steps by fold, ratio and C."""
        lines, order = 1 if len(self.classes_) == 2 else len(self.classes_), np.argsort(-strengths)
        steps = np.zeros((len(splits), len(families), len(order)), int)
        paths = np.zeros((*steps.shape, lines, self.n_features_in_ + 1))
        loaded = np.maximum(_with_traces(codes, weights), np.finfo(float).tiny)
        fitted = [weights * split.times for split in splits]
        folds = [Fold((_with_traces(codes, own) / loaded).take, np.zeros_like) for own in fitted]

        def measure(fit: Fit, trial: Trial) -> Array:
            """The steps, and then the models."""
            chains = [Chain(list(trial.fits(fit, positive))) for positive in trial.classes]
            x, intercepts = (np.concatenate(part, 1) for part in zip(*map(Chain.dense, chains), strict=True))
            models = [np.column_stack(self._levelled(*model)) for model in zip(x, intercepts, strict=True)]
            return np.append(np.max([chain.figures()[1] for chain in chains], 0).clip(1), models)

        for line, family in enumerate(families):
            found = cross_validate(fit, self._sweep(family, strengths[order]), folds, measure, together=True)[
                :, 0
            ]
            steps[:, line, order] = found[:, : len(order)]
            paths[:, line, order] = found[:, len(order) :].reshape(paths[:, line].shape)
        for fold, own in enumerate(fitted):  # what a trace of weight on held-out rows taught must not count
            absent = np.bincount(codes, own) == 0
            paths[fold, ..., :-1] *= ~absent[:, None] if lines > 1 else not absent.any()
        return paths, steps

    def _held_out_scores(
        self, paths: Array, splits: list[Split], X: Any, y: Array, metadata: dict[str, Any]
    ) -> Array:
        trial, scores = LogisticRegression(multi_class=self.multi_class), np.zeros(paths.shape[:3])
        trial.classes_, trial.n_features_in_ = self.classes_, self.n_features_in_
        scorer = scorer_of(self.scoring, self.classes_)
        for fold, split in enumerate(splits):
            score = held_out_scorer(scorer, X, y, split.test, metadata)
            for place in np.ndindex(scores.shape[1:]):
                model = paths[fold][place]
                trial.coef_, trial.intercept_ = model[:, :-1], model[:, -1]
                scores[fold][place] = score(trial)
        return scores

    def _make_legacy(self) -> None:
        """As scikit-learn before 1.10: by class, then fold and C, and then ratio if any was given."""

        def arranged(values: Array) -> Array:
            return values[:, 0] if _unset(self.l1_ratios) else values.swapaxes(1, 2)

        labels = self.classes_[-len(self.coef_) :]
        self.scores_ = {label: arranged(self.scores_) for label in labels}
        self.coefs_paths_ = {label: arranged(self.coefs_paths_[..., k, :]) for k, label in enumerate(labels)}
        self.n_iter_ = arranged(self.n_iter_)[None]
        self.C_, self.l1_ratio_ = np.full(len(labels), self.C_), np.full(len(labels), self.l1_ratio_)


def _unset(value: Any) -> bool:
    """scikit-learn writes "warn" for a default that is about to change."""
    return value is None or (isinstance(value, str) and value == "warn")

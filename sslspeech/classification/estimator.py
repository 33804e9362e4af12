"""The classifier as a scikit-learn estimator."""

import logging
import os
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from sslspeech.classification.cross_validation import Validator
from sslspeech.classification.model import Classifier
from sslspeech.classification.recipe import ClassifierRecipe
from sslspeech.classification.tuning import train
from sslspeech.data.tables.layout import Columns
from sslspeech.data.tables.rows import UNLABELED, TrainingSet
from sslspeech.errors import InputError
from sslspeech.estimation import ascent
from sslspeech.estimation.initialization import initialization_notes
from sslspeech.estimation.objectives import SETTINGS
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime.settings import number, whole_number

log = logging.getLogger(__name__)


class SemiSupervisedGMM(ClassifierMixin, BaseEstimator):
    """A Gaussian mixture per class, trained on labeled and unlabeled (`y == -1`) rows together.

    Where a parameter accepts "auto" or a list, it is chosen by cross-validation on the labeled
    rows. An objective ignores the parameters that it does not have.

    Parameters
    ----------
    n_components : int or "auto"
        Gaussians per class.
    covariance_type : "diag", "full", "tied", "tied_diag" or "auto"
    objective : "hybrid", "generative", "mle", "mmi", "i_smoothing" or "h_criterion"
    alpha : float, list or "auto"
        Weight of the unlabeled rows, in the hybrid and generative objectives.
    tau : float, list or "auto"
        I-smoothing, in the i_smoothing and hybrid objectives.
    h : float, list or "auto"
        Weight of the denominator in the H-criterion.
    shrinkage : float or "auto"
        Pseudo-observations that pull each covariance toward the pooled one.
    rank : int, None or "auto"
        Dimension of the subspace that holds all means. Needs a tied covariance.
    rows_per_component : float or None
        If set, replaces `n_components`: a Gaussian per this many labeled rows of each class.
    init : "kmeans" or "split"
    variance_floor : float
        Least variance, as a share of each feature's variance.
    max_iter : int
    tol : float
        Converged once an iteration gains less than this per row.
    device : str
        Where to train, such as "cuda". The fitted model is kept on the CPU.
    random_state : int, RandomState or None

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
    alpha_ : float
        The α that was used.
    bank_ : GMMBank
    history_ : list of dict
        `objective`, `f_mmi` and `f_ml` of the starting model, and after each step.
    ending_ : "converged", "objective fell" or "iteration limit"
    n_iter_ : int

    Examples
    --------
    >>> X = [[0.0], [0.4], [5.0], [5.4], [0.2], [5.2]]
    >>> y = [0, 0, 1, 1, -1, -1]
    >>> model = sslspeech.SemiSupervisedGMM(1, objective="generative", alpha=0.5).fit(X, y)
    >>> model.predict([[0.3], [4.8]]).tolist()
    [0, 1]
    """

    def __init__(
        self,
        n_components: int | str = 3,
        *,
        covariance_type: str = "diag",
        objective: str = "hybrid",
        alpha: Any = "auto",
        tau: Any = 25.0,
        h: Any = 0.9,
        shrinkage: float | str = 10.0,
        rank: int | str | None = None,
        rows_per_component: float | None = None,
        init: str = "kmeans",
        variance_floor: float = 1e-4,
        max_iter: int = ascent.DEFAULT_ITERATIONS,
        tol: float = ascent.DEFAULT_TOLERANCE,
        device: str = "cpu",
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.objective = objective
        self.alpha = alpha
        self.tau = tau
        self.h = h
        self.shrinkage = shrinkage
        self.rank = rank
        self.rows_per_component = rows_per_component
        self.init = init
        self.variance_floor = variance_floor
        self.max_iter = max_iter
        self.tol = tol
        self.device = device
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> "SemiSupervisedGMM":
        """Train on labeled and unlabeled rows together.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            Each row's class, or -1 if it is unlabeled. If `y` holds only -1 and 1, then -1 is read
            as a class, with a warning.

        Returns
        -------
        SemiSupervisedGMM
            This estimator, fitted.

        Raises
        ------
        InputError
            If a parameter has a value that cannot be used, or no row is labeled.
        ValueError
            If scikit-learn's checks refuse `X` or `y`.
        """
        recipe = self._recipe()
        features, labels = validate_data(self, X, y, dtype=[np.float64, np.float32], order="C")
        self.classes_, indices = _encode(labels)
        data = TrainingSet.from_partial_labels(
            torch.tensor(features), torch.from_numpy(indices), len(self.classes_)
        )
        fitter = partial(
            ascent.fit,
            iterations=whole_number("max_iter", self.max_iter),
            tolerance=number("tol", self.tol),
            device=self.device,
        )
        seed = int(check_random_state(self.random_state).randint(2**31))
        tuned = train(recipe, Validator(data, fitter, seed), fitter)
        fit = tuned.fit
        for note in (*initialization_notes(tuned.start, data, tuned.structure), fit.describe()):
            log.info(note)

        self.bank_: GMMBank = fit.bank.cpu()
        self.alpha_ = fit.objective.alpha
        self.ending_ = fit.ending.value
        self.n_iter_ = fit.steps
        self.history_ = [
            {"objective": step.objective, "f_mmi": step.f_mmi, "f_ml": step.f_ml}
            for step in fit.history
        ]
        self._temperature = tuned.temperature
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probability of each class for each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns are in the order of `classes_`.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If `X` has other features than in `fit`, or a value that is not finite.
        """
        check_is_fitted(self)
        return self._classifier().predict_proba(validate_data(self, X, reset=False))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the most probable class of each row. It raises what `predict_proba` raises.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples,)
            One of `classes_` for each row.
        """
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy on the labeled rows, so that cross-validation takes partial labels.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            Each row's class. Rows with -1 are left out, unless -1 is one of `classes_`.
        sample_weight : array-like of shape (n_samples,), optional
            Each row's weight. By default they are equal.

        Returns
        -------
        float
            The share of the rows that are right, from 0 to 1.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        check_is_fitted(self)
        labels = np.asarray(y).ravel()
        known = ~_is_unlabeled(labels) | _is_unlabeled(self.classes_).any()
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(np.average((self.predict(X) == labels)[known], weights=weights))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model folder for `sslspeech.load` and `sslspeech classify`.

        Parameters
        ----------
        path : str or path-like
            The folder. A model that is already there is replaced.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        InputError
            If `path` is a file, or a folder that holds anything but a model.
        """
        check_is_fitted(self)
        self._classifier().save(path)

    def _classifier(self) -> Classifier:
        names = getattr(self, "feature_names_in_", None)
        columns = Columns.of_features(self.n_features_in_, None if names is None else list(names))
        return Classifier(self.bank_, [str(c) for c in self.classes_], columns, self._temperature)

    def _recipe(self) -> ClassifierRecipe:
        shared = ("shrinkage", "rank", "rows_per_component", "init", "variance_floor")
        model = {name: getattr(self, name) for name in shared}
        taken = set(SETTINGS.get(self.objective, ())) & {"alpha", "tau", "h"}
        return ClassifierRecipe.from_settings(
            {"covariance": self.covariance_type, "components": self.n_components, **model},
            {"name": self.objective, **{name: getattr(self, name) for name in taken}},
        )


def _is_unlabeled(labels: np.ndarray) -> np.ndarray:
    # NumPy turns a list of words and -1 into text.
    return np.isin(labels.astype(str), ("-1", "-1.0"))


def _encode(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes, and each row's index among them or `UNLABELED`."""
    known = ~_is_unlabeled(labels)
    if not known.any():
        raise InputError("y holds no labeled row: every label is -1")
    values = labels[known]
    check_classification_targets(values if values.dtype != object else np.array(values.tolist()))
    if not known.all() and set(values.tolist()) == {1}:
        warnings.warn("y holds only -1 and 1, so -1 is read as a class", stacklevel=3)
        known[:] = True
    indices = np.full(len(labels), UNLABELED, dtype=np.int64)
    classes, indices[known] = np.unique(labels[known], return_inverse=True)
    return classes, indices

"""A classifier of brain connectivity matrices, from one density for each class.

The 86 matrices, of people with schizophrenia and of controls, are from the MLSP 2014 Schizophrenia
Classification Challenge, with data from the Mind Research Network, as shipped with Geomstats.
"""

import matplotlib.pyplot as plt
import numpy as np
from geomstats.datasets.utils import load_connectomes
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.metrics import RocCurveDisplay, roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.naive_bayes import GaussianNB

from geomstats_wanpf import WANPFDensity

from . import compare, save


class BayesClassifier(ClassifierMixin, BaseEstimator):
    """Bayes' rule for two classes, with a clone of ``density`` fitted to each."""

    def __init__(self, density):
        self.density = density

    def fit(self, X, y):
        self.classes_, counts = np.unique(y, return_counts=True)
        self.log_priors_ = np.log(counts / len(y))
        self.densities_ = [clone(self.density).fit(X[y == label]) for label in self.classes_]
        return self

    def decision_function(self, X):
        first, second = (density.score_samples(X) for density in self.densities_)
        return second - first + self.log_priors_[1] - self.log_priors_[0]

    def predict(self, X):
        return self.classes_[(self.decision_function(X) > 0).astype(int)]


def logarithms(matrices):
    values, vectors = np.linalg.eigh(matrices)
    logs = (vectors * np.log(values)[:, None]) @ vectors.transpose(0, 2, 1)
    rows, columns = np.triu_indices(matrices.shape[1])
    return logs[:, rows, columns]


def main(folder="figures"):
    matrices, _, labels = load_connectomes()
    # These covariances have a unit diagonal, so they have no density on SPDMatrices itself.
    space = FullRankCorrelationMatrices(28)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    classifier = BayesClassifier(WANPFDensity(space, random_state=0))
    ours = cross_val_predict(classifier, matrices, labels, cv=folds, method="decision_function")
    naive = cross_val_predict(
        GaussianNB(), logarithms(matrices), labels, cv=folds, method="predict_log_proba"
    )
    naive = naive[:, 1] - naive[:, 0]

    ax = plt.figure(figsize=(5, 5), layout="constrained").add_subplot()
    RocCurveDisplay.from_predictions(labels, ours, name="one density a class", ax=ax)
    RocCurveDisplay.from_predictions(labels, naive, name="naive Bayes on matrix logarithms", ax=ax)
    ax.set(title="Held-out people", xlabel="false positive rate", ylabel="true positive rate")
    save(ax, folder, "connectome_classifier.png")
    return compare(
        ["area under the curve"],
        [roc_auc_score(labels, ours)],
        [roc_auc_score(labels, naive)],
        "naive Bayes",
    )


if __name__ == "__main__":
    main()

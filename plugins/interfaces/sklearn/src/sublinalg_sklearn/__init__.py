"""scikit-learn estimators built on sublinalg. Each says how accurate its fit is."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "sublinalg_sklearn needs scikit-learn, which is the extra 'sklearn': "
        "run `pip install '.[sklearn]'` in a checkout of sublinalg.",
        name="sklearn",
    )

from sublinalg_sklearn._kernel_features import KernelFeatures
from sublinalg_sklearn._kernel_pca import KernelPCA
from sublinalg_sklearn._kernel_ridge import KernelRidge
from sublinalg_sklearn._pca import PCA
from sublinalg_sklearn._process import GaussianProcess
from sublinalg_sklearn._regression import SketchedRegression
from sublinalg_sklearn._selector import CURSelector
from sublinalg_sklearn._svd import LowRankSVD

__all__ = [
    "PCA",
    "CURSelector",
    "GaussianProcess",
    "KernelFeatures",
    "KernelPCA",
    "KernelRidge",
    "LowRankSVD",
    "SketchedRegression",
]

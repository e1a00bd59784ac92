"""Principal components of anything that `sublinalg.as_matrix` takes."""

from sublinalg_pca._result import PrincipalComponents
from sublinalg_pca._task import pca

__all__ = ["PrincipalComponents", "pca"]

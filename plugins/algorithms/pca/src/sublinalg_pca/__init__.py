"""Principal components and coordinates of anything that `sublinalg.as_matrix` takes."""

from sublinalg_pca._coordinates import PrincipalCoordinates
from sublinalg_pca._result import PrincipalComponents
from sublinalg_pca._scaling import principal_coordinates
from sublinalg_pca._task import pca

__all__ = ["PrincipalComponents", "PrincipalCoordinates", "pca", "principal_coordinates"]

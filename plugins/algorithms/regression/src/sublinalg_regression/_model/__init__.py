"""`regress`: least squares with an intercept, names and standard errors."""

"""The solvers. Each leaves `Evidence` beside its x, from which the full check starts."""

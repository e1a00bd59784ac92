"""`krige`: its data, its model, the fitted process, the result and the task."""

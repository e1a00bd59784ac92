"""Pickles name the private module of each class. These are the modules of earlier releases."""

HOMES = {
    "_auto": "_solvers.auto",
    "_direct": "_solvers.direct",
    "_gram": "_solvers.gram",
    "_krylov": "_solvers.krylov",
    "_precondition": "_solvers.precondition",
    "_regress": "_model",
    "_regress.model": "_model.linear_model",
    "_regress.task": "_model.task _model.regress",
    "_sketch_and_solve": "_solvers.sketch_and_solve",
}

"""`regress`."""

from collections.abc import Sequence
from typing import Any, Literal, cast

from sublinalg_regression._model.linear_model import LinearModel
from sublinalg_regression._model.task import Regress


def regress(
    X: object,
    y: object = None,
    *,
    target: int | str | None = None,
    formula: str | None = None,
    absorb: object = None,
    cluster: object = None,
    errors: Literal["classical", "HC1", "HC3"] | None = None,
    weights: object = None,
    frequencies: object = None,
    intercept: bool = True,
    ridge: float | Sequence[float] | str = 0.0,
    tol: float | None = None,
    categorical: Sequence[int | str] | None = None,
    missing: Literal["refuse", "drop"] = "refuse",
    rcond: float | None = None,
    standard_errors: bool | None = None,
    solver: Any = None,
    check: Any = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Any,
) -> LinearModel:
    """Minimize `sum(weights (y - X coef - intercept)^2) + ridge norm(coef)^2`.

    Of several such `coef` it gives the shortest, so the effects of a category's levels sum to 0.
    Each column is centred as it is read, so a large mean costs no digits, and a sparse X stays
    sparse. It reads what `sublinalg.lstsq` does and one pass more, or with a sampled check some
    thousands of rows more. The coefficients are in double precision.

    Args:
        X: Anything `as_matrix` takes. A row is an observation.
        y: As `b` of `sublinalg.lstsq`. Without it, the column `target` is fitted by the others.
        target: A name or an index; by default the last column.
        formula: Such as "y ~ x + I(x**2) + C(region) | firm + year", in place of `target`,
            `columns` and `absorb`. Its columns are loaded. It needs the extra `formula`.
        absorb: Factors that get an effect for each level, which are taken out and not listed:
            columns, interactions such as "firm:year", or arrays of labels. Rows that are alone in
            a level are left out. X is held in memory if it fits.
        cluster: One or two such factors, within whose levels the noise may be correlated.
        errors: Without `cluster`: "classical", the default, or "HC1" or "HC3" for noise of unequal
            variance. Those take one more pass.
        weights: A number >= 0 for each row, or the name of a column of X.
        frequencies: Likewise, how many equal observations each row stands for.
        intercept: Whether to fit one. It is not penalized.
        ridge: The weight of the penalty. A list, or "cv", chooses the one that best predicts each
            row from the others, in two more passes.
        tol: Accept a residual of 1 + `tol` times the least, from a sample of rows.
        categorical: Columns of a table that are to become an indicator for each level.
        missing: "drop" leaves out each row that has a missing cell.
        rcond: As for `sublinalg.lstsq`.
        standard_errors: Whether to compute them at once, rather than on first use. By default
            they are for up to 1000 columns.
        solver: As for `sublinalg.lstsq`.
        check: Likewise.
        rng: Likewise.
        memory: Likewise.
        **reading: The other options of `as_matrix`.

    Warns:
        AccuracyWarning: The goal was missed, or y has a real part along columns that cancel to
            rounding and it could not be recovered. Or the data cannot give a coefficient, or
            there are few clusters.
    """
    keys: dict[str, Any] = {"target": target, "intercept": intercept, "ridge": ridge, "tol": tol}
    keys |= {"rcond": rcond, "standard_errors": standard_errors, "solver": solver}
    keys |= {"check": check, "memory": memory, "formula": formula, "absorb": absorb}
    keys |= {"cluster": cluster, "errors": errors, "frequencies": frequencies}
    keys |= {"categorical": categorical, "missing": None if missing == "refuse" else missing}
    return cast(LinearModel, Regress.run(X, y=y, weights=weights, rng=rng, **keys, **reading))

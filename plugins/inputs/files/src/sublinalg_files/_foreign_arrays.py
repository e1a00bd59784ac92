from sublinalg import Matrix


def matrix_of(source: object) -> Matrix | None:
    return None

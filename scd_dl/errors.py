"""The error raised for anything that a user can put right."""


class ScdError(ValueError):
    """Bad input, settings or surroundings. The message names the file and the cause."""


def require(condition: object, message: str) -> None:
    """Raise `ScdError` unless `condition` holds."""
    if not condition:
        raise ScdError(message)

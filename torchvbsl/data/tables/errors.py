"""The error for a table that a key of the command line can make readable."""


class TableError(ValueError):
    """An unreadable table. `cause` says why, and `advice` is for callers who have the keys under `data`."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(cause, advice)
        self.cause, self.advice = cause, advice

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}"

"""Marking an error as the user's simulator's, and not a fault in its input or in this library."""


class _Blame(str):
    """A note on an error. It travels with the error from a worker."""


def blame(error: BaseException, where: str) -> None:
    error.add_note(_Blame(f"The simulator raised this {where}."))


def raised_by_simulator(error: BaseException) -> bool:
    return any(isinstance(note, _Blame) for note in getattr(error, "__notes__", ()))

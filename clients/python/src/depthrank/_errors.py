from collections.abc import Iterable


class DepthRankError(Exception):
    """A refusal or a failure. `code` is the service's own, or `unreachable` or `no_program`.

    `options` lists the names of the request's options that were refused because they do not suit the input or
    each other.
    """

    def __init__(self, code: str, detail: str, status: int | None = None, options: Iterable[str] = ()) -> None:
        super().__init__(code, detail, status)
        self.code, self.detail, self.status = code, detail, status
        self.options = list(options)

    def __str__(self) -> str:
        return f"{self.detail} ({self.code})"


class DepthRankWarning(UserWarning):
    """Something to know about an answer that was given all the same."""

    def __init__(self, code: str, message: str = "") -> None:
        super().__init__(code, message)
        self.code, self.message = code, message

    def __str__(self) -> str:
        return f"{self.message} ({self.code})"

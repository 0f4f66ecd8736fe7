"""The two ways in which a check ends without a proof."""


class NotProvedError(Exception):
    """The certificate does not prove what the result claims."""


class UnreadableError(NotProvedError):
    """The result or its certificate is missing, damaged or of an unknown format."""


def require(condition: object, reason: str) -> None:
    """Stop the proof unless the `condition` holds."""
    if not condition:
        raise NotProvedError(reason)


def expect(condition: object, reason: str) -> None:
    """The same, for a condition that every file of the right format meets."""
    if not condition:
        raise UnreadableError(reason)

"""The errors that a caller may want to tell apart."""


class DamagedError(ValueError):
    """The bytes are not a whole packed tensor."""


class OutOfReachError(ValueError):
    """No packing is as small as the ratio asks."""

    @property
    def cause(self) -> str:
        return str(self.args[0])

    def __str__(self) -> str:
        return f"{self.cause}; ask for a lower ratio, or for an error"


def require(holds: object, cause: str) -> None:
    """Refuse the data unless something that every encoder ensures holds."""
    if not holds:
        raise DamagedError(
            f"the packed tensor is truncated or damaged ({cause}); copy or pack it again"
        )

"""The errors and the warning that symreach raises on purpose."""


class SymreachError(Exception):
    """Base of every error that symreach raises on purpose."""


class ModelError(SymreachError, ValueError):
    """A formula, range, set or option that cannot be used as given."""


class DomainError(SymreachError, ValueError):
    """A value leaves the region where a function or a compiled model is valid."""

    step: int | None = None  # at which a real trajectory does, if one was found


class SolverError(SymreachError, RuntimeError):
    """A query could not be answered within its limits."""


class FormatError(SymreachError, ValueError):
    """A file that cannot be read, or written, in the format its name asks for."""


class ContradictionError(SymreachError):
    """Two things that were each proven disagree, so no result can be given."""

    def __str__(self) -> str:
        return (
            f"This is a bug in symreach: {self.args[0]}. "
            "Please report it, with the system and the call."
        )


class LooseResultWarning(UserWarning):
    """The result is sound, but a limit left it looser than was asked for."""

"""The errors and the warning that symreach raises on purpose."""


class SymreachError(Exception):
    """Base of every error that symreach raises on purpose.

    Examples
    --------
    >>> issubclass(sr.DomainError, sr.SymreachError)
    True
    """


class ModelError(SymreachError, ValueError):
    """A formula, range, set or option that cannot be used as given. Also a ValueError.

    Examples
    --------
    >>> sr.box({"x": (1, 0)})
    Traceback (most recent call last):
    symreach.errors.ModelError: The range of x is reversed: ...
    """


class DomainError(SymreachError, ValueError):
    """A value leaves the region where a function or a compiled model is valid. Also a ValueError.

    Attributes
    ----------
    step
        The step at which a real trajectory leaves it, if one was found; otherwise None.
    time
        Likewise, where a solution of a differential equation leaves it or blows up.
    domain
        From `Model.reach`: ranges by name with which `System.compile` gives a model that passes,
        if some were found; otherwise None.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sr.graph(sp.log(x), {x: (-1, 1)})
    Traceback (most recent call last):
    symreach.errors.DomainError: log(x) ...
    """

    step: int | None = None  # at which a real trajectory does, if one was found
    time: float | None = None
    domain: dict[str, object] | None = None


class SolverError(SymreachError, RuntimeError):
    """A query could not be answered within its limits. Also a RuntimeError.

    Examples
    --------
    >>> sr.HybridZonotope([[1]], [[2, 4]], [0]).pieces(limit=1)
    Traceback (most recent call last):
    symreach.errors.SolverError: ...
    """


class FormatError(SymreachError, ValueError):
    """A file that cannot be read, or written, in the format its name asks for. Also a ValueError.

    Examples
    --------
    >>> sr.load("tube.txt")
    Traceback (most recent call last):
    symreach.errors.FormatError: tube.txt must end in one of .npz, .json, .mat.
    """


class ContradictionError(SymreachError):
    """Two things that were each proven disagree, so no result can be given."""

    def __str__(self) -> str:
        return (
            f"This is a bug in symreach: {self.args[0]}. "
            "Please report it, with the system and the call."
        )


class LooseResultWarning(UserWarning):
    """The result is sound, but a limit left it looser than was asked for.

    Examples
    --------
    To make it an error:

    >>> import warnings
    >>> warnings.simplefilter("error", sr.LooseResultWarning)
    """

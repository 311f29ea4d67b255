"""What goes to another process."""

from __future__ import annotations

from typing import Any, ClassVar


class PickledByFields:
    """For a dataclass whose cached properties are large, and are cheaper to find than to send."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

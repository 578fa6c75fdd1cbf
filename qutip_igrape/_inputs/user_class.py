"""A class of the user's that takes part in a search. A file keeps only its name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class UserClass:
    name: str
    kind: type | None = None  # None in a loaded result

    @classmethod
    def of(cls, kind: type) -> "UserClass":
        return cls(kind.__qualname__, kind)

    @property
    def as_given(self) -> type | str:
        return self.kind or self.name

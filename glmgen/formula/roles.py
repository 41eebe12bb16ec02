"""What a block of columns is to its model."""

from enum import StrEnum


class Role(StrEnum):
    FIXED = "fixed"
    SMOOTH = "smooth"
    ABSORBED = "absorbed"
    RANDOM = "random"

    @property
    def is_in_coef(self) -> bool:
        """Whether its coefficients are among a Fit's `coef`. The others have tables of their own."""
        return self in (Role.FIXED, Role.SMOOTH)

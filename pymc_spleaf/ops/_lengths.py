"""Symbolic lengths, so that one shape rule serves arrays, graphs and generated code."""


class Length:
    """A length known only as source text, which is valid in both C and Python."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text

    def __add__(self, other: object) -> Length:
        return Length(f"({self} + {other})")

    def __mul__(self, other: object) -> Length:
        return Length(f"({self} * {other})")

    __radd__ = __add__
    __rmul__ = __mul__

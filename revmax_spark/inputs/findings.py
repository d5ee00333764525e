"""A list of notes."""


class Findings(list[str]):
    @property
    def notes(self) -> list[str]:
        return self

"""Notes and warnings for the user. The code that makes them prints nothing itself."""


class Notices:
    """Collect notes and warnings for the stored results. Subclasses also show them."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        """Record a fact that set-up noticed or an assumption that it made."""
        self.notes.append(text)
        self.show(text, warning=False)

    def warn(self, text: str) -> None:
        """Record something that may make the results misleading."""
        self.notes.append(f"Warning: {text}")
        self.show(text, warning=True)

    def show(self, text: str, *, warning: bool) -> None:
        """Show a text to the user without recording it."""

    def waiting(self, text: str) -> None:
        """Say what a long step of set-up is doing. The text is not recorded."""

"""What a run shows while it works: its progress, its warnings and its failures."""


def printable(text: str) -> str:
    """Replace control characters, which a user's file may hold and a terminal would obey."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)

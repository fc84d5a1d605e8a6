"""Where the shipped bundle is."""

from pathlib import Path

LETTERS_FILE = "letter-to-sound"


def shipped_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent
    return (package if (package / "models").is_dir() else package.parent) / "models" / "english"

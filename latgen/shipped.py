"""Where the shipped bundle and the sample are."""

from pathlib import Path

LETTERS_FILE = "letter-to-sound"


def shipped_folder() -> Path:
    """The English bundle."""
    return _data_folder("models") / "english"


def samples_folder() -> Path:
    """The recording that the manual's examples use, and its transcript."""
    return _data_folder("samples")


def _data_folder(name: str) -> Path:
    """It is inside the package in a wheel, and beside the package in a checkout."""
    package = Path(__file__).parent
    return (package if (package / name).is_dir() else package.parent) / name

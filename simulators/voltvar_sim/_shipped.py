"""Where the folders of `config` are: inside the package when it came from a wheel, or else in the clone."""

from pathlib import Path


def shipped(folder: str) -> Path:
    packaged = Path(__file__).with_name(f"{folder}_files")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "config" / folder

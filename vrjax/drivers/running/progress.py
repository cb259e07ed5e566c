"""The progress bar."""

from typing import Any


def progress(total: int, label: str, unit: str, done: int = 0) -> Any:
    """A bar that shows only on a terminal, and only once the work has taken a second."""
    from tqdm import tqdm

    return tqdm(
        total=total, initial=done, desc=label, unit=unit, disable=None, delay=1, leave=False
    )

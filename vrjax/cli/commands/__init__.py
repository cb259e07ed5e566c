"""What the commands share. Each has a module here, with a `run`. This one imports no JAX."""

import contextlib
import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from vrjax._errors import ConvergenceWarning
from vrjax.report import text


def as_json(value: Any) -> str:
    return json.dumps(text.plain(value), allow_nan=False)


def show(arguments: Namespace, result: Any, summary: str, *notes: str) -> None:
    """The result goes to standard output. Under --json, all else goes to standard error."""
    print(as_json(result) if arguments.json else summary)
    for note in filter(None, notes):
        print(note, file=sys.stderr if arguments.json else sys.stdout)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield
    for warning in caught:
        words = str(warning.message).removesuffix("; see curves.diverged")
        for name in ("max_passes", "step_size"):
            words = words.replace(name, f"--{name.replace('_', '-')}")
        print(f"vrjax: {words}", file=sys.stderr)


def memory_limit(arguments: Namespace) -> dict[str, Any]:
    return {} if arguments.max_sweep_bytes is None else {"max_bytes": arguments.max_sweep_bytes}

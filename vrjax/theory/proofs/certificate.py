"""A proof that the checker has accepted: its file, and its text for a person."""

import json
import os
from typing import Any

from vrjax import _files, checker
from vrjax.checker import Json
from vrjax.theory.classes.functions import FunctionClass
from vrjax.theory.proofs import printing


class Certificate:
    """An exact proof. As text it is the proof itself, with each inequality and its weight."""

    def __init__(self, data: Json) -> None:
        checker.check(data)
        self._data = {**data, "statement": checker.statement(data)}

    @property
    def statement(self) -> str:
        """What it proves, in one sentence that is made from its numbers."""
        return self._data["statement"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a JSON file, which `vrjax check` accepts.

        Args:
            path: the file to write.
        """
        text = json.dumps(self._data, ensure_ascii=False, separators=(",", ":"))
        with _files.atomically(path) as file:
            file.write(text.encode() + b"\n")

    def latex(self) -> str:
        """The proof as LaTeX, which needs no package."""
        return printing.latex(printing.proof(self._data))

    def __str__(self) -> str:
        return "\n".join(printing.proof(self._data))

    def __repr__(self) -> str:
        return f"Certificate({self.statement!r})"


def certified(functions: FunctionClass, subject: str, **parts: Any) -> Certificate:
    """The certificate with these parts. It raises the checker's error if they prove nothing."""
    head = {"format": checker.FORMAT, "version": checker.VERSION, "statement": "", "about": subject}
    return Certificate(json.loads(json.dumps({**head, "class": functions.json(), **parts})))

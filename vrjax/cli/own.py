"""Loading a user's own theorem or method, named on the command line as `claims.py:name`."""

import functools
import importlib.machinery
import importlib.util
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from vrjax._errors import InputError, nearest


def is_own(word: str) -> bool:
    """Whether `word` points into a Python file, as no built-in name does."""
    return ".py:" in word or word.endswith(".py")


def load(word: str, kind: str) -> object:
    """Runs the file of `claims.py:name`, once, and gives what it calls `name`.

    Args:
        word: the file's path, a colon and the name.
        kind: what is looked for, such as "theorem", for the messages.
    """
    file, _, name = (f"{word}:" if word.endswith(".py") else word).rpartition(":")
    if not name:
        raise InputError(f"say which {kind} of {file} to take, as {file}:name")
    if not Path(file).is_file():
        raise InputError(f"there is no file {file} to take the {kind} {name!r} from")
    path = Path(file).resolve()
    names = vars(_module(path, path.read_bytes()))
    if name not in names:
        own = [n for n, value in names.items() if n[0] != "_" and not isinstance(value, ModuleType)]
        raise InputError(f"{file} defines no {kind} {name!r}{nearest(name, own)}")
    return names[name]


def slip(words: Sequence[str], error: Exception) -> Exception:
    """An error as one line that names its place in the user's files, if `words` name any."""
    files = {str(Path(word.rpartition(":")[0]).resolve()): word for word in words if is_own(word)}
    if not files:
        return error
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
    where = ", ".join(files.values())
    if frames:
        where = f"{files[frames[-1].filename]}, line {frames[-1].lineno}"
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    first = str(error).strip().split("\n")[0]
    return InputError(f"{where}: {kind}{first}")


@functools.cache
def _module(path: Path, source: bytes) -> ModuleType:
    # The name is not the file's, which could hide a module such as `random`.
    name = f"_vrjax_own_{_module.cache_info().misses}"
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
    module.__file__ = str(path)
    sys.modules[name] = module  # Dataclasses look their module up.
    sys.path.insert(0, str(path.parent))  # As for a script, its neighbours can be imported.
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path.name}{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    return module

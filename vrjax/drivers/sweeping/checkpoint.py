"""A sweep's finished runs on disk, so that it can resume."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vrjax import _files
from vrjax._errors import InputError

VERSION = 1
MESSAGE_BYTES = 4096
BUDGET = "budget in passes"  # It is kept only to find the length again, and is not compared.


def _on_first_host(act: Callable[[], None]) -> None:
    """Only the first host acts. If that fails all raise an error, or the rest would wait for it."""
    if jax.process_count() == 1:
        return act()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    failure, message = None, b""
    try:
        if jax.process_index() == 0:
            act()
    except (InputError, OSError) as error:
        failure, message = error, (str(error) or repr(error)).encode(errors="replace")
    padded = np.frombuffer(message[:MESSAGE_BYTES].ljust(MESSAGE_BYTES, b"\0"), np.uint8)
    message = np.asarray(broadcast_one_to_all(padded), np.uint8).tobytes().rstrip(b"\0")
    if message:
        raise failure or InputError(f"on the first host: {message.decode(errors='replace')}")


def saved_length(folder: str | os.PathLike[str], passes: float, estimate: int) -> int | None:
    """The steps of the sweep in the folder, if it was asked for the same budget of passes.

    A release that did not keep the budget took its `estimate` of the steps.
    """
    path, steps = Path(folder) / "sweep.npz", np.zeros((), np.int32)

    def read() -> None:
        saved = _files.load(path, "checkpoint", VERSION)[0] if path.exists() else {}
        same = saved[BUDGET] == passes if BUDGET in saved else saved.get("steps") == estimate
        if same and isinstance(length := saved.get("steps"), int) and 0 < length < 2**31:
            steps[...] = length

    _on_first_host(read)
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import broadcast_one_to_all

        return int(broadcast_one_to_all(steps)) or None
    return int(steps) or None


class Checkpoint:
    """A folder with one file that says which sweep this is, and one for each batch of runs.

    `identity` is compared exactly. `probes` are numbers that stand for code, which cannot be
    stored: they are compared up to rounding, so that another machine or release can resume.
    """

    def __init__(
        self, folder: str | os.PathLike[str], identity: dict[str, Any], probes: dict[str, Any]
    ) -> None:
        self.folder = Path(folder)
        _on_first_host(lambda: self._open(identity, probes))

    def _open(self, identity: dict[str, Any], probes: dict[str, Any]) -> None:
        path = self.folder / "sweep.npz"
        if path.exists():
            self._compare(*_files.load(path, "checkpoint", VERSION), identity, probes)
        else:
            if self._parts():
                raise InputError(f"{self.folder} has runs but no sweep.npz to say whose they are")
            self.folder.mkdir(parents=True, exist_ok=True)
            _files.save(path, "checkpoint", VERSION, identity, probes)

    def _compare(self, saved: Any, saved_probes: Any, identity: Any, probes: Any) -> None:
        differences = [
            f"{name} was {saved.get(name)} and is now {identity.get(name)}"
            for name in saved | identity
            if name != BUDGET
            # A setting that a later release adds cannot have been changed in an earlier one.
            if saved.get(name) != identity.get(name) and (name in saved or ":" not in name)
        ]
        for name, old in saved_probes.items():
            new = probes.get(name, np.zeros(0))
            tolerance = float(np.finfo(new.dtype).eps) ** 0.5
            scale = tolerance * np.abs(old[np.isfinite(old)]).max(initial=0)
            same = old.shape == new.shape and np.allclose(old, new, tolerance, scale, True)
            if not same and not differences:
                differences.append(f"the {name} gives other values")
        if differences:
            raise InputError(
                f"{self.folder} is the checkpoint of a different sweep: {'; '.join(differences)}. "
                "Use another folder"
            )

    def _parts(self) -> list[Path]:
        return sorted(self.folder.glob("runs-*.npz"))

    def finished(self) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The saved batches: which runs, and their records. The other hosts get none."""
        batches = []

        def read() -> None:
            for path in self._parts():
                header, arrays = _files.load(path, "runs", VERSION)
                records = {name: arrays[f"record{k}"] for k, name in enumerate(header["records"])}
                batches.append((arrays["runs"], records))

        _on_first_host(read)
        return batches

    def add(self, runs: np.ndarray, records: dict[str, np.ndarray]) -> None:
        def write() -> None:
            arrays = {f"record{k}": values for k, values in enumerate(records.values())}
            path = self.folder / f"runs-{runs[0]:09d}.npz"
            _files.save(path, "runs", VERSION, {"records": list(records)}, arrays | {"runs": runs})

        _on_first_host(write)

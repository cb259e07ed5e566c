"""`vrjax check`."""

from argparse import Namespace

from vrjax import checker
from vrjax._errors import InputError
from vrjax.cli.commands import show


def run(arguments: Namespace) -> int:
    try:
        lines, fault = checker.check(checker.load(arguments.file)), None
    except checker.Fault as error:
        lines, fault = [], str(error)
    except checker.Damaged as damage:
        raise InputError(f"{arguments.file} cannot be checked: {damage}") from None
    result = {
        "version": 1,
        "valid": not fault,
        "fault": fault,
        "statement": next(iter(lines), None),
    }
    verdict = f"Not proved: {fault}." if fault else "Proved, in exact arithmetic."
    show(arguments, result | {"checked": lines}, "\n".join([*lines, verdict]))
    return int(bool(fault))

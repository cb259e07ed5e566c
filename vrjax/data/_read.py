"""Read a data file in any of the supported formats."""

import errno
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vrjax._errors import InputError, spelled, unknown
from vrjax.data._decode import decode
from vrjax.data._libsvm import is_libsvm, read_libsvm
from vrjax.data._messages import one_line, option
from vrjax.data._npz import read_npz
from vrjax.data._table import Column, read_table
from vrjax.data._unpack import blocks, check_size, default_limit, is_zip, unpack

FORMATS = ("libsvm", "csv", "tsv", "npz")
MAX_INDEX = 250_000_000
_EXACT = 2**53 - 1  # indices are parsed as float64


class MissingFileError(InputError, FileNotFoundError):
    """The data file does not exist."""


class Dataset(NamedTuple):
    """A file's content. `target` describes a table's label column, and is otherwise None."""

    X: np.ndarray | sparse.csr_matrix
    y: np.ndarray
    target: str | None


@spelled
def read(
    path: str | os.PathLike[str],
    *,
    target: str | int | None = None,
    format: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_index: int = MAX_INDEX,
    max_bytes: int | None = None,
) -> tuple[np.ndarray | sparse.csr_matrix, np.ndarray]:
    """Read features and labels from a LIBSVM, CSV, TSV or .npz file, plain or compressed.

    Args:
        path: The file. Its format and compression are told from its content.
        target: A table's label column: a name, or a position counted from 1 (from the end if
            negative). The default is the last column.
        format: "libsvm", "csv", "tsv" or "npz", in place of detection.
        header: Whether a table has a row of column names, in place of detection.
        encoding: The text encoding, in place of detection.
        decimal: The decimal mark, "." or ",", in place of detection.
        max_index: The largest feature index accepted in a sparse file.
        max_bytes: The largest size accepted after decompression. The default is 1 GiB or 200
            times the file's size, whichever is larger.

    Returns:
        `X` in float64, as a CSR matrix if the file is sparse, and `y` in float64, or as
        trimmed and case-folded strings if the labels are text.

    Raises:
        InputError: The file is missing, broken or ambiguous. The message says where and why.
    """
    X, y, _ = load(
        path,
        target=target,
        format=format,
        header=header,
        encoding=encoding,
        decimal=decimal,
        max_index=max_index,
        max_bytes=max_bytes,
    )
    return X, y


def load(path: str | os.PathLike[str], **options: Any) -> Dataset:
    """As `read`, but also says which column gave the labels."""
    return load_with(path, {}, **options)[0]


def load_with(
    path: str | os.PathLike[str],
    aside: Mapping[str, str | int],
    *,
    target: str | int | None = None,
    format: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_index: int = MAX_INDEX,
    max_bytes: int | None = None,
) -> tuple[Dataset, dict[str, Column], Sequence[str | int]]:
    """As `load`, with some of a table's columns, such as the "weights", set aside by role.

    Last come the features' names, or their numbers in a file that has no table.
    """
    roles = {"target": target, **aside}
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(path).__name__}")
    _check_options(target, format, header, encoding, decimal, max_index, max_bytes)
    max_index = min(max_index, _EXACT)
    name = os.fsdecode(path)
    name = name if name and name.isprintable() else repr(name)
    try:
        data, limit = _content(path, max_bytes)
        if format == "npz" and not is_zip(data):
            raise InputError(f"this is not an .npz file; leave out {option('format')}")
        if is_zip(data):
            if format not in (None, "npz"):
                raise InputError(f"this is an .npz file; leave out {option('format')}")
            _refuse_columns(roles, "an .npz file, whose labels are y")
            X, y = read_npz(data, max_index, limit)
            return Dataset(X, y, None), {}, range(X.shape[1])
        text, assumed = decode(data, encoding)
        del data  # halves the memory held while parsing
        if not text or text.isspace():
            raise InputError("the file is empty")
        if format == "libsvm" or (format is None and is_libsvm(text)):
            _refuse_columns(roles, "a LIBSVM file, whose labels come first on each line")
            X, y, indices = read_libsvm(text, decimal, max_index)
            return Dataset(X, y, None), {}, indices
        X, columns, names = read_table(
            text,
            delimiter="\t" if format == "tsv" else None,
            roles=roles,
            decimal=decimal,
            header=header,
            assumed_encoding=assumed,
        )
        return Dataset(X, *columns.pop("target")), columns, names
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def _content(path: str | os.PathLike[str], max_bytes: int | None) -> tuple[bytes, int]:
    """The file's decompressed bytes, and the size limit in force."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            limit = max_bytes or default_limit(size)
            check_size(size, limit)
            data = b"".join(blocks(file, limit))  # a pipe reports no size
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR):
            raise MissingFileError("no such file") from None
        cause = "it is a directory" if os.path.isdir(path) else error.strerror
        raise InputError(f"cannot read the file: {cause}") from None
    except ValueError as error:  # the limit, or a name with a null character
        raise InputError(one_line(error)) from None
    return unpack(data, limit), limit


def _refuse_columns(roles: Mapping[str, str | int | None], kind: str) -> None:
    for role, column in roles.items():
        if column is not None:
            remedy = "; use a CSV or TSV table" * (role != "target")
            raise InputError(f"{option(role)} does not apply to {kind}{remedy}")


def _check_options(
    target: object,
    format: object,
    header: object,
    encoding: object,
    decimal: object,
    max_index: object,
    max_bytes: object,
) -> None:
    def whole(value: object) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool)

    def positive(value: object) -> bool:
        return isinstance(value, Integral) and whole(value) and int(value) > 0

    if format is not None and format not in FORMATS:
        raise InputError(unknown("format", format, FORMATS))
    for name, value, valid, wanted in (
        ("target", target, isinstance(target, str | None) or whole(target), "a name or a position"),
        ("header", header, isinstance(header, bool | None), "True, False or None"),
        ("encoding", encoding, isinstance(encoding, str | None), "an encoding's name"),
        ("decimal", decimal, decimal in (None, ".", ","), "'.' or ','"),
        ("max_index", max_index, positive(max_index), "a positive integer"),
        ("max_bytes", max_bytes, max_bytes is None or positive(max_bytes), "a positive integer"),
    ):
        if not valid:
            raise InputError(f"{option(name)} must be {wanted}, not {value!r}")

"""A released import path, which users' saved counterexamples name."""

from vrjax.theory.classes.witnesses import interpolated as interpolated

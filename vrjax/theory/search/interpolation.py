"""A released import path, which users' saved counterexamples name."""

from vrjax.theory.proofs.interpolation import interpolated as interpolated

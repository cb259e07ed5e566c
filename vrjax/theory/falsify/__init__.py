"""Searching many problems for a counterexample."""

from vrjax.theory.falsify.finding import Finding
from vrjax.theory.falsify.search import falsify

__all__ = ["Finding", "falsify"]

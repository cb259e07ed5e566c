"""Tuning several methods on one budget, and setting their winners side by side."""

"""Figures and tables, from plain arrays. Only `tables` can be imported without matplotlib."""

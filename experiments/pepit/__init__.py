"""PEPit's examples, each written from its paper as a user's method and a `vr.Theorem`."""

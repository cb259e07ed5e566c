"""Looking inside a method's code: one walker of a jaxpr, and its rules."""

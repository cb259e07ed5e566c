"""From exact forms to a semidefinite programme, and from its solution to exact weights."""

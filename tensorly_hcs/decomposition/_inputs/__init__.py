"""How each kind of input becomes a source for the solvers, and their answer a result."""

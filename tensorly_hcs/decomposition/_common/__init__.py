"""What the solvers of every model build on."""

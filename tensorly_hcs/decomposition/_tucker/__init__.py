"""Tucker by orthogonal iteration (HOOI). `solvers.start_tucker` picks the code for a strategy."""

"""CP by alternating least squares (ALS). `solvers.start_cp` picks the code for a strategy."""

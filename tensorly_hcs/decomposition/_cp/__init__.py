"""CP by alternating least squares (ALS). `fit.fit_cp` is the place to start reading."""

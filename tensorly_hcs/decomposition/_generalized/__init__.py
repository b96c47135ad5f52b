"""CP under other losses than the squared error. `fit.fit_generalized` is the place to start."""

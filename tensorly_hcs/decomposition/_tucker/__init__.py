"""Tucker models. `fit.fit_tucker` is the place to start reading."""

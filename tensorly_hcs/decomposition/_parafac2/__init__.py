"""PARAFAC2. `fit.fit_parafac2` is the place to start reading."""

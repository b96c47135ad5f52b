"""Tensor trains: TT-SVD, its form for large data, and ranks from an error bound."""

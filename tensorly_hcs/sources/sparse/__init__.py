"""Sparse tensors: their storage formats, and the source that answers requests from them."""

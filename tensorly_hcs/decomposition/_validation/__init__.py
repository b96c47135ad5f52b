"""Whether a CP model can be interpreted, and how certain its factors are."""

"""Non-negative CP and Tucker, by hierarchical alternating least squares (HALS)."""

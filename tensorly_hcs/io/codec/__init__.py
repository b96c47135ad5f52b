"""The compressed array: a tensor as tiles, each a Tucker model in whole numbers."""

"""Reading tensors, and saving and loading results."""

"""The sketch operator and the sketched representations."""

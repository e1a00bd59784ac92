"""Tables of any kind, and their assembly into a matrix."""

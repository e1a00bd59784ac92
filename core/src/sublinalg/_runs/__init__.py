"""A run as data: its arguments, its stack and its report."""

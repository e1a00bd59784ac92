"""Fixed effects: factors, and the solver that takes their effects out of columns."""

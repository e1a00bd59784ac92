"""The suites that `sublinalg.testing` runs for the protocols of the core."""

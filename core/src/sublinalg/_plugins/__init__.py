"""Finding plugins: registries for one-to-one choices, and hooks for what many may answer."""

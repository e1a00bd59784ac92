"""The problem: its precision and room, and the passes that read it."""

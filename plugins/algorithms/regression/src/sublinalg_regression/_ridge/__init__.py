"""Choosing a ridge, and solving with a penalty."""

"""The published problem, unchanged."""

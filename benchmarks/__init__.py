"""Measurements of speed and accuracy. They are not tests: see docs/performance.md."""

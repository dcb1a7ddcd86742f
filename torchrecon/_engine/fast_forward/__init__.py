"""Reaches iterate k of a linear iteration in about 2 √k steps. See docs/fast-forward.md."""

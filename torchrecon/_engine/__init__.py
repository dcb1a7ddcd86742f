"""What runs a method: probes, fast-forward, autograd modes and caches. See docs/architecture.md."""

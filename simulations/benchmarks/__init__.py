"""The measurements behind the manual. Run one as ``python -m simulations.benchmarks.NAME``."""

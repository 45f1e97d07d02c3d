"""The inference methods. Each takes a `Posterior` and a `Request`, and returns a `Result` with draws and diagnostics.

Read `request.py` and `result.py` first, then `methods.py`, which lists the methods and chooses among them. Each method
has a folder: `importance`, `quadrature`, `sweep`, `kernels` and `stan`. They share `proposal.py` (a distribution fitted
to draws), `ensemble.py` (running many chains) and `diagnostics.py`. docs/glossary.md defines the words used here.
"""

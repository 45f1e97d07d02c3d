"""What is modelled: terms, their priors and their data, checked and labelled."""

from marginalstan.spec.terms import Fixed, Grouped, Pooled, Term

__all__ = ["Fixed", "Grouped", "Pooled", "Term"]

"""From labelled terms to the precompute's plain arrays: names, the design, default priors and the record."""

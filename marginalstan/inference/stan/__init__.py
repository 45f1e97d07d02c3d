"""Stan programs, their data, and the engines that run them.

Read `sampling.py` first: its `run` goes from a model to draws. `program.py` holds a model's code and data. The code is
rendered by `render.py` from the Jinja templates in `stan_templates/`, which learn of the model through `layout.py`. The
data come from `data.py`, and for the marginal program from `cross_products.py`. `start.py` and `tuning.py` choose the
sampler's settings, and `engines/` runs it. docs/templates.md describes the programs for users.
"""

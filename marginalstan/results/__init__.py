"""The Fit and what is computed from it.

Read `fit.py` first. Each method of `Fit` checks its arguments and hands the work to one of these modules:

- `summary.py` and `display.py` make tables, and `plots.py`, `effect_plot.py` and `surface_plot.py` make figures.
- `prediction.py`, `means.py` and `shares.py` give predictions, marginal means and shares of variance. Read
  `linear_predictor.py`, which computes X b, and `noise.py` before them. `predictive.py` labels the predictions.
- `reference_grid.py` and `population.py` make the rows that `means.py` multiplies by the draws. `ranks.py` and
  `heterogeneity.py` report on groups and studies, and `interval_plots.py` draws them.
- `residuals.py` and `residual_plot.py` check the model.
- `cross_validation.py` leaves out rows by `loo.py` or groups by `group_loo.py`. Those two, the residuals and the
  association scan get their solver from `row_covariance.py`. `new_density.py` scores new rows.
- `templated.py`, `templated_loo.py` and `families.py` give these results when a template has changed the model.
- `storage.py` saves and loads a fit, and `packing.py` turns its model into JSON and arrays.
- `groups.py` and `pointwise.py` label the results for ArviZ, whose versions only `arviz_layer.py` knows.
"""

"""From the inputs to sufficient statistics: the design, default priors, the regression and its rows."""

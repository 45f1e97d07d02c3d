# Run from this folder. It simulates smooths.csv, and records mgcv's REML fits at every tenth row in mgcv.csv.
library(mgcv)
set.seed(1)
n <- 300
d <- data.frame(x = runif(n), z = runif(n), w = rnorm(n, 1), month = runif(n, 0, 36), g = rep(1:12, each = 25))
noise <- function() rnorm(n, 0, 0.3)
d$cyclic <- sin(2 * pi * d$month / 12) + 0.4 * cos(4 * pi * d$month / 12) + noise()
d$surface <- 2 * exp(-((d$x - 0.3)^2 + (d$z - 0.6)^2) / 0.1) + d$z + noise()
d$coefficient <- d$w * (1 + sin(5 * d$x)) + noise()
d$curves <- sin(5 * d$x) + rnorm(12)[d$g] + rnorm(12)[d$g] * (d$x - 0.5) + 0.5 * sin(6 * d$x + runif(12, 0, 6)[d$g]) + noise()
d <- round(d, 3)
write.csv(d, "smooths.csv", row.names = FALSE, quote = FALSE)

d$g <- factor(d$g)
d$phase <- d$month %% 12
fits <- list(
  cyclic = gam(cyclic ~ s(phase, bs = "cc", k = 20), data = d, knots = list(phase = c(0, 12)), method = "REML"),
  surface = gam(surface ~ s(x, z), data = d, method = "REML"),
  coefficient = gam(coefficient ~ s(x, by = w, bs = "cr"), data = d, method = "REML"),
  curves = gam(curves ~ s(x, bs = "cr") + s(x, g, bs = "fs", xt = "cr"), data = d, method = "REML")
)
rows <- seq(1, n, 10)
recorded <- lapply(names(fits), function(name) {
  predicted <- predict(fits[[name]], d[rows, ], se.fit = TRUE)
  numbers <- data.frame(mean = predicted$fit, se = predicted$se.fit, sigma = sqrt(fits[[name]]$sig2))
  data.frame(outcome = name, row = rows - 1, signif(numbers, 5))
})
write.csv(do.call(rbind, recorded), "mgcv.csv", row.names = FALSE, quote = FALSE)

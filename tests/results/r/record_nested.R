# Records emmeans' answers for test_nested_factors.py. Run it in this folder: Rscript record_nested.R
suppressMessages(library(emmeans))
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
set.seed(1)
# Regions hold 3, 2 and 1 sites, and sites hold from 1 to 3 plots. `place` numbers the sites within each region.
sites <- data.frame(f = c("a", "a", "a", "b", "b", "c"), place = c("n1", "n2", "n3", "n1", "n2", "n1"))
sites$site <- c("s4", "s1", "s6", "s2", "s5", "s3")
sites$soil <- c("clay", "sand", "sand", "clay", "sand", "clay")
plots <- sites[rep(1:6, c(2, 1, 3, 2, 1, 2)), ]
plots$plot <- sprintf("p%02d", sample(nrow(plots)))
nested <- plots[rep(seq_len(nrow(plots)), sample(c(4, 6, 8), nrow(plots), TRUE)), ]
n <- nrow(nested)
nested$t <- rep(c("u", "v"), n / 2)
nested$x <- round(runif(n, 1, 4), 2)
nested$y <- with(nested, round(3 * rnorm(11)[factor(plot)] + (t == "v") * rnorm(6)[factor(site)] + x + rnorm(n) / 2, 2))
write.csv(nested, "nested.csv", row.names = FALSE, quote = FALSE)

rows <- NULL
record <- function(case, formula, factors, ...) {
  table <- summary(emmeans(lm(formula, nested), factors, ...))
  columns <- sort(names(table)[seq_len(match("emmean", names(table)) - 1)])
  labels <- do.call(paste, lapply(columns, function(name) paste0(name, "=", table[[name]])))
  rows <<- rbind(rows, data.frame(case, labels, mean = signif(table$emmean, 10)))
}
record("slash", y ~ f / site + x, "f")
record("sum", y ~ site + f + x, "f")
record("star", y ~ f * site, "f")
record("inner", y ~ f / site + x, "site")
record("inner by outer", y ~ f / site, "site", by = "f")
record("reused", y ~ f / place + x, "f")
record("reused inner", y ~ f / place, "place")
record("three deep", y ~ f + site + plot, "f")
record("middle", y ~ f + site + plot, "site")
record("crossed with the nest", y ~ (f / site) * t, "t")
record("by a crossed factor", y ~ (f + site) * t + x, "f", by = "t")
record("slopes", y ~ f + site * x, "f", at = list(x = 2))
record("some sites", y ~ f / site, "f", at = list(site = c("s1", "s2", "s3", "s4")))
record("two outer factors", y ~ f + soil + site, "soil", at = list(f = c("a", "b"), site = c("s1", "s2", "s4", "s5", "s6")))
write.csv(rows, "emmeans_nested.csv", row.names = FALSE, quote = FALSE)

# Records emmeans' answers for test_means.py. Run it in this folder: Rscript record.R
suppressMessages({library(emmeans); library(nlme); library(splines)})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
oats <- data.frame(Oats[c("Block", "Variety", "nitro", "yield")])
machines <- data.frame(Machines)
set.seed(1)
n <- 70
uneven <- data.frame(
  a = sample(c("p", "q", "r"), n, TRUE, 3:1), c = sample(c("u", "v"), n, TRUE, 2:1), k = sample(c(1, 2, 10), n, TRUE),
  on = runif(n) < 0.3, x = round(rexp(n) + 0.5, 2), z = round(runif(n, 1, 4), 2), g = sample(letters[1:7], n, TRUE)
)
uneven$y <- with(uneven, round(8 + (a == "q") * x + (c == "v") + sin(z) + on + rnorm(7)[factor(g)] + rnorm(n) / 2, 2))
write.csv(uneven, "uneven.csv", row.names = FALSE, quote = FALSE)
holed <- subset(uneven, !(a == "r" & c == "v"))

rows <- NULL
record <- function(case, model, factors, by = NULL, ...) {
  means <- emmeans(model, factors, by = by, nesting = NULL, ...)
  add <- function(kind, table, mean) {
    labels <- do.call(paste, c(table[seq_len(match(mean, names(table)) - 1)], sep = " | "))
    rows <<- rbind(rows, data.frame(case, kind, labels, mean = signif(table[[mean]], 10), se = signif(table$SE, 10)))
  }
  add("means", summary(means), "emmean")
  if (length(factors) == 1) add("contrasts", summary(contrast(means, "revpairwise", parens = NA, enhance.levels = FALSE)), "estimate")
  # The scales at which these are the exact posterior means and sds
  sds <- if (inherits(model, "merMod")) with(as.data.frame(lme4::VarCorr(model)), setNames(sdcor, grp)) else c(Residual = sigma(model))
  rows <<- rbind(rows, data.frame(case, kind = "scales", labels = names(sds), mean = signif(sds, 10), se = 0))
}
mixed <- function(case, formula, data, ...) record(case, lme4::lmer(formula, data), ..., data = data, lmer.df = "asymptotic")

mixed("oats", yield ~ Variety * factor(nitro) + (1 | Block / Variety), oats, "nitro")
mixed("oats by", yield ~ Variety * factor(nitro) + (1 | Block / Variety), oats, "Variety", "nitro")
mixed("machines", score ~ Machine + (1 | Worker / Machine), machines, "Machine")
mixed("uneven", y ~ a * c + a:x + factor(k) + on + (1 | g), uneven, "a")
mixed("two factors", y ~ a * c + a:x + factor(k) + on + (1 | g), uneven, c("a", "c"), at = list(x = c(1, 3), k = c(1, 10)))
record("transforms", lm(log(y) ~ a * log(x) + poly(z, 2) * c + scale(k), uneven), "a", "z", at = list(z = c(1.5, 3)))
record("spline", lm(y ~ c * bs(z, df = 5) + I(x^2), uneven), "z", at = list(z = c(1.5, 2, 3.5)))
# emmeans takes a formula's offset at the grid's values, but 1.8.4 averages it, and so has to be told.
record("offset", lm(y ~ 0 + a + c + offset(log(z)), uneven), "a", offset = log(mean(uneven$z)))
record("truth", lm(y ~ on * a + x, uneven), "on")
record("empty cell", lm(y ~ a * c + x, holed), "a", "c")
record("empty margin", lm(y ~ a * c + x, holed), "a")
write.csv(rows, "emmeans.csv", row.names = FALSE, quote = FALSE)

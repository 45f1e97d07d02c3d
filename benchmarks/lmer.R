# Arguments: a CSV file and a formula.
# Prints the least seconds of lmer in up to five runs or three seconds, then its residual sd and its fixed effects.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(lme4))
frame <- read.csv(arguments[1], na.strings = "")
invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy)) # warms the process
seconds <- NULL
while (length(seconds) < 5 && sum(seconds) < 3) {
  started <- Sys.time()
  fit <- suppressWarnings(suppressMessages(lmer(as.formula(arguments[2]), frame)))
  seconds <- c(seconds, as.numeric(Sys.time() - started, units = "secs"))
}
cat(min(seconds), sigma(fit), fixef(fit), "\n")

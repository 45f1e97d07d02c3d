# Arguments: a CSV file, a formula, the grouping columns, and the number of repeats.
# Prints the median seconds of lmer, then its residual sd and its fixed effects.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(lme4))
frame <- read.csv(arguments[1])
for (name in strsplit(arguments[3], ",")[[1]]) frame[[name]] <- factor(frame[[name]])
invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy)) # warms the process
seconds <- numeric(as.integer(arguments[4]))
for (i in seq_along(seconds)) {
  started <- Sys.time()
  fit <- lmer(as.formula(arguments[2]), frame)
  seconds[i] <- as.numeric(Sys.time() - started, units = "secs")
}
cat(median(seconds), sigma(fit), fixef(fit), "\n")

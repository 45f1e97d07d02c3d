# Arguments: a CSV file, and a call of nlme or mgcv on the data frame d.
# Prints the least seconds in up to five runs or three seconds.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({
  library(nlme)
  library(mgcv)
})
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
call <- parse(text = arguments[2])
seconds <- NULL
while (length(seconds) < 5 && sum(seconds) < 3) {
  started <- Sys.time()
  eval(call)
  seconds <- c(seconds, as.numeric(Sys.time() - started, units = "secs"))
}
cat(min(seconds), "\n")

# Seconds for lme4's fit, then lmerTest's table and pbkrtest's: Rscript inference.R FILE FORMULA
args <- commandArgs(trailingOnly = TRUE)
invisible(suppressMessages(lapply(c("lme4", "lmerTest", "pbkrtest"), loadNamespace)))
data <- read.csv(args[1])
formula <- as.formula(args[2])

median_seconds <- function(run) {
  seconds <- c()
  while (length(seconds) < 7 && sum(seconds) < 3) {
    seconds <- c(seconds, system.time(suppressWarnings(run()))[["elapsed"]])
  }
  median(seconds)
}

cat(
  median_seconds(function() fit <<- lme4::lmer(formula, data)),
  median_seconds(function() summary(tested <<- lmerTest::as_lmerModLmerTest(fit))),
  if (8 * nrow(data)^2 < 1e9) median_seconds(function() summary(tested, ddf = "Kenward-Roger")) else NaN
)

# Time lme4 or lmerTest::step: Rscript peers.R TASK FILE FORMULA FAMILY
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(if (args[1] == "step") "lmerTest" else "lme4", character.only = TRUE))
data <- read.csv(args[2])
formula <- as.formula(args[3])
# Some designs have more random effects than rows, which lmer refuses by default.
control <- lmerControl(check.nobs.vs.nRE = "ignore")

run <- function() {
  if (args[4] != "gaussian") return(glmer(formula, data, family = binomial))
  fit <- do.call(lmer, list(formula, quote(data), REML = FALSE, control = quote(control)))
  if (args[1] == "step") get_model(step(fit)) else fit
}

seconds <- c()
while (length(seconds) < 6 && sum(seconds) < 4) {
  seconds <- c(seconds, system.time(fit <- suppressWarnings(suppressMessages(run())))[["elapsed"]])
}
peak <- gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE))
cat(sprintf(
  '{"seconds": [%s], "loglik": %.4f, "peak_kb": %s}\n',
  paste(seconds, collapse = ", "), logLik(fit), peak
))

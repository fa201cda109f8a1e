# Time lme4, lmerTest::step or mgcv::bam, as contestants.py does: Rscript peers.R WHO CLOCK CASES.csv
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(if (args[1] == "step") "lmerTest" else "lme4", character.only = TRUE))
now <- function() if (args[2] == "process_time") sum(proc.time()[1:2]) else as.numeric(Sys.time())
# Some designs have more random effects than rows, which lmer refuses by default.
control <- lmerControl(check.nobs.vs.nRE = "ignore")

is_bam <- startsWith(args[1], "bam")
if (is_bam) suppressMessages(library(mgcv))

run <- function(formula, family) {
  if (is_bam) {
    data$g <- factor(data$g)
    smooths <- update(nobars(formula), . ~ . + s(g, bs = "re"))
    return(bam(smooths, data = data, discrete = args[1] == "bam-discrete"))
  }
  if (family == "negative_binomial") return(glmer.nb(formula, data))
  if (family != "gaussian") return(glmer(formula, data, sub("bernoulli", "binomial", family)))
  fit <- do.call(lmer, list(formula, quote(data), REML = FALSE, control = quote(control)))
  if (args[1] == "step") get_model(step(fit)) else fit
}

cases <- read.csv(args[3])
for (case in split(cases, seq_len(nrow(cases)))) {
  data <- read.csv(case$file, stringsAsFactors = TRUE)
  formula <- as.formula(case$formula)
  seconds <- c()
  while (length(seconds) < case$repeats && sum(seconds) < case$seconds) {
    start <- now()
    fit <- suppressWarnings(suppressMessages(run(formula, case$family)))
    seconds <- c(seconds, now() - start)
  }
  peak <- gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE))
  cat(sprintf(
    '{"seconds": [%s], "loglik": %.4f, "peak_kb": %s}\n',
    paste(seconds, collapse = ", "), logLik(fit), peak
  ))
}

# Writes R's model matrices for terms.txt on a simulated table. Run it in this folder.
library(splines)
set.seed(1)
n <- 24
data <- data.frame(
  g = rep(1:4, each = 6), t = rep(1:6, 4), x = round(rnorm(n), 2),
  w = round(runif(n, 1, 9) * 20) / 20, a = rbinom(n, 1, 0.5), b = rbinom(n, 1, 0.5),
  flag = runif(n) < 0.5, f = sample(c("p", "q", "r"), n, TRUE), h = sample(c("p", "q"), n, TRUE),
  yield = round(runif(n, 1, 5), 2), day = format(as.Date("2020-01-01") + sample(70, n)),
  gap = replace(round(rnorm(n), 2), c(2, 3, 7, 12, 20), NA), y = round(rnorm(n), 2)
)
write.csv(data, "data.csv", row.names = FALSE)
quoted <- function(x) paste0("[", paste0('"', gsub('"', "'", x), '"', collapse = ","), "]")
listed <- function(x) paste0("[", paste(x, collapse = ","), "]")
lines <- sapply(readLines("terms.txt"), function(right) {
  frame <- suppressWarnings(model.frame(paste("y ~", right), data, drop.unused.levels = TRUE))
  columns <- model.matrix(attr(frame, "terms"), frame)
  sprintf(
    '{"rows":%s,"names":%s,"columns":%s}', listed(as.integer(rownames(frame)) - 1),
    quoted(colnames(columns)), listed(apply(signif(columns, 9), 2, listed))
  )
})
writeLines(lines, "columns.jsonl")

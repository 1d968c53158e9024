# Fits mgcv's additive models: Rscript additive.R FOLDER
# jobs.csv names each job's files of rows and points, its formula and its family.
suppressMessages(library(mgcv))
setwd(commandArgs(trailingOnly = TRUE)[1])
jobs <- read.csv("jobs.csv")
for (i in seq_len(nrow(jobs))) {
  rows <- read.csv(paste0(i, "-rows.csv"), stringsAsFactors = TRUE)
  at <- read.csv(paste0(i, "-at.csv"))
  seconds <- system.time(
    fit <- bam(as.formula(jobs$formula[i]), jobs$family[i], rows, discrete = TRUE, nthreads = 2)
  )[["elapsed"]]
  found <- cbind(y = predict(fit, at, type = "response"), predict(fit, at, type = "terms"), seconds)
  write.csv(found, paste0(i, "-found.csv"), row.names = FALSE)
}

# Fits mgcv's additive models: Rscript additive.R FOLDER
# jobs.csv describes each job. Its rows and then its points are raw doubles, column by column.
suppressMessages(library(mgcv))
setwd(commandArgs(trailingOnly = TRUE)[1])
jobs <- read.csv("jobs.csv")
for (i in seq_len(nrow(jobs))) {
  columns <- strsplit(jobs$names[i], " ")[[1]]
  count <- jobs$rows[i] + jobs$points[i]
  doubles <- readBin(paste0(i, ".doubles"), "double", count * length(columns))
  both <- as.data.frame(matrix(doubles, count, dimnames = list(NULL, columns)))
  # The rows and the points must share their levels, though the points may lack some.
  for (name in intersect(columns, strsplit(paste(jobs$factors[i]), " ")[[1]])) {
    both[[name]] <- factor(both[[name]])
  }
  rows <- head(both, jobs$rows[i])
  at <- tail(both, jobs$points[i])
  seconds <- system.time(
    fit <- bam(as.formula(jobs$formula[i]), jobs$family[i], rows, discrete = TRUE, nthreads = 2)
  )[["elapsed"]]
  found <- cbind(y = predict(fit, at, type = "response"), predict(fit, at, type = "terms"), seconds)
  if (nrow(rows) <= 1e5) {
    tests <- anova(fit)
    for (part in list(tests$pTerms.table, tests$s.table)) for (term in rownames(part)) {
      found <- cbind(found, part[term, "p-value"])
      colnames(found)[ncol(found)] <- paste0("p:", term)
    }
  }
  write.csv(found, paste0(i, "-found.csv"), row.names = FALSE)
}

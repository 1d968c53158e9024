# Fits mgcv's bam to many data sets: Rscript bam.R INPUT OUTPUT BASIS
# INPUT holds raw doubles. Each job is its rows, its points and k, and then x, y and the points.
suppressMessages(library(mgcv))
args <- commandArgs(trailingOnly = TRUE)
input <- file(args[1], "rb")
output <- file(args[2], "wb")
while (length(sizes <- readBin(input, "double", 3))) {
  rows <- data.frame(x = readBin(input, "double", sizes[1]), y = readBin(input, "double", sizes[1]))
  at <- data.frame(x = readBin(input, "double", sizes[2]))
  cycle <- if (args[3] == "cc") list(x = c(0, 1))
  fit <- bam(y ~ s(x, bs = args[3], k = sizes[3]), data = rows, knots = cycle)
  found <- predict(fit, at, se.fit = TRUE)
  writeBin(c(as.vector(found$fit), as.vector(found$se.fit)), output)
}
close(output)

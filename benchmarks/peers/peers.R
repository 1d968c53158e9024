# One R peer: Rscript peers.R NAME ROWS_FILE POINTS_FILE OUTPUT_FILE
# Files hold raw doubles; the rows file has every x and then every y. Prints seconds and peak MB.
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(if (args[1] == "locpoly") "KernSmooth" else "mgcv", character.only = TRUE))
doubles <- function(path) readBin(path, "double", file.size(path) / 8)

started <- Sys.time()
rows <- file(args[2], "rb")
count <- file.size(args[2]) / 16
x <- readBin(rows, "double", count)
y <- readBin(rows, "double", count)
close(rows)
at <- doubles(args[3])
predicted <- if (args[1] == "locpoly") {
  curve <- locpoly(x, y, degree = 1, bandwidth = dpill(x, y))
  approx(curve$x, curve$y, at, rule = 2)$y
} else {
  # A long tail is put on a log scale. More splines do no better, and the default rounding of x
  # does worse.
  if (max(at) > 1) {
    x <- log(x)
    at <- log(at)
  }
  model <- bam(y ~ s(x, bs = "cr", k = 50), discrete = 10000, nthreads = 2)
  as.vector(predict(model, data.frame(x = at), discrete = FALSE))
}
seconds <- as.numeric(Sys.time() - started, units = "secs")

writeBin(predicted, args[4])
status <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(seconds, as.numeric(gsub("\\D", "", status)) * 1024 / 1e6, "\n")

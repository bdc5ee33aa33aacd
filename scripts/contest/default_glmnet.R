# glmnet's side of benchmark_everyday.py: its default path and its cross-validation, each the best of some turns.
source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "read_case.R"))
folds <- numbers("folds")
best <- function(run) {
  times <- c()
  while ((length(times) < 2 || sum(times) < 1.5) && sum(times) < 5) {
    started <- Sys.time()
    suppressWarnings(run())
    times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
  }
  min(times)
}
path <- best(function() fit <<- glmnet(A, y, family))
validation <- best(function() cv.glmnet(A, y, family = family, foldid = folds))
writeBin(c(path, validation, fit$lambda), place("answer"))

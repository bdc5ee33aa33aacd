# glmnet's side of benchmark_everyday.py: its default path and its cross-validation, each the best of some turns.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
place <- function(name) file.path(arguments[1], name)
numbers <- function(name) readBin(place(name), "double", file.size(place(name)) / 8)
family <- arguments[2]
y <- numbers("y")
folds <- numbers("folds")
A <- if (file.exists(place("rows"))) {
  shape <- c(length(y), as.integer(arguments[3]))
  new("dgCMatrix", i = as.integer(numbers("rows")), p = as.integer(numbers("starts")), x = numbers("values"), Dim = shape)
} else {
  matrix(numbers("values"), length(y))
}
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

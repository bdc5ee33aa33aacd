# glmnet's side of outside.py.
source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "read_case.R"))
strengths <- numbers("strengths")
if (family == "binomial") y <- as.numeric(y > 0)
glmnet.control(fdev = 0, devmax = 1)
cat("ready\n")
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  seconds <- system.time(
    fit <- glmnet(A, y, family, lambda = strengths, standardize = FALSE, intercept = FALSE,
                  thresh = as.numeric(line), maxit = 1e7, pmax = min(shape[2], 50000))
  )[["elapsed"]]
  found <- summary(if (is.list(fit$beta)) do.call(rbind, fit$beta) else fit$beta)
  writeBin(as.numeric(c(found$j - 1, found$i - 1, found$x)), place("solution"))
  cat(seconds, "\n")
}

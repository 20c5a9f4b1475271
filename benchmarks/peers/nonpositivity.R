# The base scenario of the nonpositivity example: Rscript nonpositivity.R common|skilled REPLICATES
# Prints the mean log hazard ratios. The skilled loop skips the formulas, and gives no robust error.
library(survival)
arguments <- commandArgs(TRUE)
control <- coxph.control()

by_formula <- function(outcome, exposure, at_work, weight) {
  fits <- list(
    crude = coxph(outcome ~ exposure),
    adjusted = coxph(outcome ~ exposure + at_work),
    weighted = coxph(outcome ~ exposure, weights = weight, robust = TRUE)
  )
  vapply(fits, function(fit) coef(fit)[["exposure"]], 0)
}

by_matrix <- function(outcome, exposure, at_work, weight) {
  first <- function(x, weights = NULL) {
    coxph.fit(x, outcome, NULL, NULL, NULL, control, weights, "efron", NULL, resid = FALSE)$coefficients[[1]]
  }
  x <- cbind(as.double(exposure))
  c(crude = first(x), adjusted = first(cbind(x, at_work)), weighted = first(x, weight))
}

three_fits <- if (arguments[1] == "skilled") by_matrix else by_formula

replicate_once <- function(n = 1000) {
  x0 <- rbinom(n, 1, 0.5)
  u <- rbinom(n, 1, 0.5)
  at_work <- rbinom(n, 1, plogis(log(9) * (u - x0)))
  x1 <- at_work * rbinom(n, 1, 0.5)
  exposure <- x0 + x1
  time <- rexp(n, exp(log(2) * exposure - log(9) * u))
  end <- quantile(time, 0.25)
  outcome <- Surv(pmin(time, end), time <= end)
  # Both weight models are saturated, so means do the work of glm.
  chance <- at_work * sum(x1) / sum(at_work)
  weight <- ifelse(x1 == 1, mean(x1) / chance, (1 - mean(x1)) / (1 - chance))
  three_fits(outcome, exposure, at_work, weight)
}

set.seed(1)
found <- replicate(as.integer(arguments[2]), replicate_once())
cat(paste(rownames(found), round(rowMeans(found), 4)), "\n")

# The base scenario of the nonpositivity example as a loop over coxph: Rscript nonpositivity.R REPLICATES
# Prints the mean log hazard ratios.
library(survival)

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
  chance <- ave(x1, at_work)
  weight <- ifelse(x1 == 1, mean(x1) / chance, (1 - mean(x1)) / (1 - chance))
  fits <- list(
    crude = coxph(outcome ~ exposure),
    adjusted = coxph(outcome ~ exposure + at_work),
    weighted = coxph(outcome ~ exposure, weights = weight, robust = TRUE)
  )
  vapply(fits, function(fit) coef(fit)[["exposure"]], 0)
}

set.seed(1)
found <- replicate(as.integer(commandArgs(TRUE)), replicate_once())
cat(paste(rownames(found), round(rowMeans(found), 4)), "\n")

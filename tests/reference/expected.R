# Writes expected.csv: what R gives on the two cohorts beside this file. Run it from this folder.
# The cohorts are people() and workers() of tests/support/studies.py. R is not needed to run the tests.
library(survival)
people <- read.csv("people.csv")
work <- read.csv("workers.csv")
exact <- glm.control(epsilon = 1e-14, maxit = 100)
tight <- coxph.control(eps = 1e-11, iter.max = 100)
out <- NULL
keep <- function(case, estimate, se = NA) out <<- rbind(out, data.frame(case, estimate, se))
cox <- function(case, fit) keep(case, coef(fit), sqrt(diag(vcov(fit))))
chance <- function(formula, data) {
  fit <- glm(formula, binomial, data, control = exact)
  ifelse(fit$y == 1, fitted(fit), 1 - fitted(fit))
}
along <- function(x, id) ave(x, id, FUN = cumprod)

cox("efron", coxph(Surv(time, event) ~ a + z + group, people, control = tight))
cox("breslow", coxph(Surv(time, event) ~ a + z + group, people, ties = "breslow", control = tight))
cox("robust", coxph(Surv(time, event) ~ a * z, people, cluster = id, control = tight))
cox("strata", coxph(Surv(time, event) ~ a + z + strata(group), people, control = tight))
people$w <- chance(a ~ 1, people) / chance(a ~ z + group, people)
cox("weighted", coxph(Surv(time, event) ~ a, people, weights = w, cluster = id, control = tight))
cox("weighted_breslow", coxph(Surv(time, event) ~ a, people, weights = w, cluster = id, ties = "breslow", control = tight))
people$clipped <- pmin(pmax(people$w, quantile(people$w, 0.05)), quantile(people$w, 0.95))
cox("truncated", coxph(Surv(time, event) ~ a, people, weights = clipped, cluster = id, control = tight))
people$born <- 40 + people$id %% 7 * 1.1
cox("late_entry", coxph(Surv(born, born + time * 1.1, event) ~ a + z + strata(group), people, cluster = id, control = tight))

work$before <- ave(work$a, work$id, FUN = function(a) c(0, head(a, -1)))
work$total <- ave(work$a, work$id, FUN = cumsum)
cox("periods", coxph(Surv(t, t + 1, event) ~ total + sick + strata(site), work, control = tight))
stay <- work$lost == 0
work$w <- along(chance(a ~ before, work) / chance(a ~ before + sick + z, work) *
  chance(lost ~ 1, work) / chance(lost ~ sick + a, work), work$id)
cox("exposure_then_loss", coxph(Surv(t, t + 1, event) ~ total, work[stay, ], weights = w, cluster = id, control = tight))
work$w <- 1 / chance(lost ~ sick, work)
work$w[stay] <- work$w[stay] / chance(a ~ before + sick, work[stay, ])
work$w <- along(work$w, work$id)
cox("loss_then_exposure", coxph(Surv(t, t + 1, event) ~ a, work[stay, ], weights = w, cluster = id, control = tight))
work$w <- 1
for (site in unique(work$site)) {
  rows <- work$site == site & work$t > 0
  work$w[rows] <- chance(a ~ before, work[rows, ]) / chance(a ~ before + sick, work[rows, ])
}
work$w <- along(work$w, work$id)
cox("by_and_where", coxph(Surv(t, t + 1, event) ~ a, work, weights = w, cluster = id, control = tight))
density <- function(formula) { fit <- lm(formula, work); dnorm(work$dose, fitted(fit), sigma(fit)) }
work$w <- along(density(dose ~ z) / density(dose ~ z + sick), work$id)
cox("normal", coxph(Surv(t, t + 1, event) ~ dose + z, work, weights = w, cluster = id, control = tight))

long <- people[rep(seq_len(nrow(people)), people$time), ]
long$t <- sequence(people$time) - 1
long$y <- long$event * (long$t == long$time - 1)
grid <- merge(people, data.frame(t = 0:11))
grid <- grid[order(grid$id, grid$t), ]
risk <- function(fit, a) {
  grid$a <- a
  1 - tapply(along(1 - predict(fit, grid, type = "response"), grid$id), grid$t, mean)
}
fit <- glm(y ~ a * t + z + group, binomial, long, control = exact)
keep("standardized", c(risk(fit, grid$a), risk(fit, 0), risk(fit, as.numeric(grid$z > 0))))
keep("hazard_model", coef(fit), sqrt(diag(vcov(fit))))
fit <- glm(y ~ a * t, quasibinomial, long, weights = w, control = exact)
keep("standardized_weighted", risk(fit, 0))
keep("observed", 1 - summary(survfit(Surv(time, event) ~ 1, people), times = 1:12)$surv)

# Weibull. survreg has no delayed entry; its scale is 1 / shape.
fit <- survreg(Surv(time, event) ~ a + z, people, control = list(rel.tolerance = 1e-13))
errors <- sqrt(diag(vcov(fit)))
keep("weibull", c(coef(fit)[-1], 1 / fit$scale), c(errors[2:3], errors[4] / fit$scale))
# The sandwich is made here, from the weighted score residuals.
fit <- survreg(Surv(time, event) ~ a + group + strata(group), people, weights = w, control = list(rel.tolerance = 1e-13))
errors <- sqrt(colSums((residuals(fit, "dfbeta", weighted = FALSE) * people$w)^2))
keep("weibull_strata", c(coef(fit)[2], 1 / fit$scale), c(errors[2], errors[5:7] / fit$scale))

# Curves, with the infinitesimal jackknife's errors.
curve <- function(case, fit, times) { s <- summary(fit, times = times); keep(case, 1 - s$surv, s$std.err) }
curve("km", survfit(Surv(time, event) ~ a, people), c(1, 4.5, 9))
s <- summary(survfit(Surv(time, event) ~ a, people), rmean = 9)$table
keep("km_rmst", s[, "rmean"], s[, "se(rmean)"])
curve("km_late", survfit(Surv(born, born + time * 1.1, event) ~ a, people, weights = w, id = id, robust = TRUE), c(45, 50))
work$w <- along(1 / chance(a ~ before + sick, work), work$id)
never <- work[work$total == 0 & (work$t + work$id) %% 5 > 0, ]
curve("km_filtered", survfit(Surv(t, t + 1, event) ~ 1, never, weights = w, id = seq_along(id), cluster = id, robust = TRUE), 1:6)
people$cause <- factor(people$event * (1 + people$id %% 2), 0:2)
s <- summary(survfit(Surv(time, cause) ~ 1, people[people$a == 1, ], weights = w, id = id), times = c(2, 8))
keep("competing", c(s$pstate[, 2:3]), c(s$std.err[, 2:3]))

# Log-link regression with HC0 errors, and the survivor average causal effect.
hc0 <- function(case, fit) {
  bread <- summary(fit)$cov.unscaled
  meat <- crossprod(model.matrix(fit) * fit$prior.weights * residuals(fit, "response"))
  keep(case, coef(fit)[-1], sqrt(diag(bread %*% meat %*% bread))[-1])
}
hc0("poisson", glm(event ~ a + z + group, poisson, people, control = exact))
people$gone <- as.numeric(people$time <= 2)
people$stays <- chance(gone ~ a + z, people)
left <- people[people$gone == 0, ]
hc0("poisson_weighted", glm(event ~ a, poisson, left, weights = w / stays, control = exact))
keep("sace", coef(glm(event ~ a + z + I(1 - stays), poisson, left, control = exact))[2:3])

# Time lost to each of two causes, and the mean time among those alive at 3.
s <- summary(survfit(Surv(time, cause) ~ 1, people, id = id), rmean = 9)$table
keep("time_lost", s[, "rmean"])
s <- summary(survfit(Surv(time, event) ~ 1, people[people$time > 3, ]), rmean = 9)$table
keep("rmst_from", s["rmean"] - 3, s["se(rmean)"])

# Events on day 0.
cox("day_zero", coxph(Surv(time - 1, event) ~ a + z, people, control = tight))
curve("km_day_zero", survfit(Surv(time - 1, event) ~ 1, people), c(0, 1, 4))

# A cubic in calendar year. It is fitted in years from 1984, and its coefficients are then written out.
written_out <- function(case, beta, variance) {
  shift <- diag(4)
  for (k in 1:3) for (j in k:3) shift[1 + k, 1 + j] <- choose(j, k) * (-1984)^(j - k)
  keep(case, c(shift %*% beta), sqrt(diag(shift %*% variance %*% t(shift))))
}
people$y <- people$id %% 7 - 4
cubic <- ~ a + y + I(y^2) + I(y^3)
for (robust in c(FALSE, TRUE)) {
  fit <- coxph(update(cubic, Surv(time, event) ~ .), people, robust = robust, control = tight)
  written_out(paste0("cubic_cox", if (robust) "_robust"), coef(fit), vcov(fit))
}
fit <- survreg(update(cubic, Surv(time, event) ~ .), people, control = list(rel.tolerance = 1e-13))
written_out("cubic_weibull", coef(fit)[2:5], vcov(fit)[2:5, 2:5])
fit <- glm(update(cubic, event ~ .), poisson, people, control = exact)
bread <- summary(fit)$cov.unscaled
written_out("cubic_poisson", coef(fit)[2:5], (bread %*% crossprod(model.matrix(fit) * residuals(fit, "response")) %*% bread)[2:5, 2:5])
fit <- glm(update(cubic, z > 0 ~ .), binomial, people, control = exact)
written_out("cubic_logistic", coef(fit)[2:5], vcov(fit)[2:5, 2:5])
write.csv(out, "expected.csv", row.names = FALSE, quote = FALSE)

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
write.csv(out, "expected.csv", row.names = FALSE, quote = FALSE)

# Writes everyday.csv: what R gives for designs, rates and Cox's further uses. Run it from this folder.
# It needs survival, Epi and mice. R is not needed to run the tests.
library(survival)
library(Epi)
library(mice)
people <- read.csv("people.csv")
work <- read.csv("workers.csv")
exact <- glm.control(epsilon = 1e-14, maxit = 100)
tight <- coxph.control(eps = 1e-11, iter.max = 100)
out <- NULL
keep <- function(case, estimate, se = NA) out <<- rbind(out, data.frame(case, estimate = c(estimate), se = c(se)))
fitted_by <- function(case, fit, which = TRUE) keep(case, coef(fit)[which], sqrt(diag(vcov(fit)))[which])
people <- transform(people, sw = 1 + id %% 4 * 10.5, plant = id %% 37, born = 40 + id %% 7 * 1.1)

# Proportional hazards: each coefficient, then each term, and all together.
zph <- function(case, fit) {
  keep(paste0(case, "_columns"), head(cox.zph(fit, terms = FALSE)$table[, "chisq"], -1))
  keep(paste0(case, "_terms"), cox.zph(fit)$table[, "chisq"], cox.zph(fit)$table[, "p"])
}
zph("zph", coxph(Surv(time, event) ~ a + z + group, people, control = tight))
zph("zph_breslow", coxph(Surv(time, event) ~ a + z + group, people, ties = "breslow", control = tight))
zph("zph_strata", coxph(Surv(time, event) ~ a + z + strata(group), people, control = tight))
zph("zph_late", coxph(Surv(born, born + time * 1.1, event) ~ a + z, people, control = tight))

fitted_by("sampled", coxph(Surv(time, event) ~ a + z, people, weights = sw, cluster = id, control = tight))
fitted_by("clustered", coxph(Surv(time, event) ~ a + z, people, cluster = plant, control = tight))
fitted_by("both", coxph(Surv(time, event) ~ a + z, people, weights = sw, cluster = plant, control = tight))
# survreg's own `cluster` leaves the weights out of its residuals, so its error falls as their unit grows.
fit <- survreg(Surv(time, event) ~ a + z, people, weights = sw)
changes <- rowsum(residuals(fit, "dfbeta", weighted = FALSE) * people$sw, people$plant)
keep("both_weibull", coef(fit)[2:3], sqrt(colSums(changes^2))[2:3])
curve <- summary(survfit(Surv(time, event) ~ 1, people, weights = sw, cluster = plant), times = c(3, 8))
keep("both_curve", 1 - curve$surv, curve$std.err)
fitted_by("recurrent", coxph(Surv(t, t + 1, sick) ~ a + z, work, cluster = id, control = tight))
pieces <- survSplit(Surv(time, event) ~ ., people, cut = c(2, 5.5))
fitted_by("split", coxph(Surv(tstart, time, event) ~ a + z + I(a * (tstart >= 2)), pieces, control = tight))
p <- fitted(glm(a ~ z, binomial, people, control = exact))
people$odds <- ifelse(people$a == 1, 1, p / (1 - p))
fitted_by("exposed", coxph(Surv(time, event) ~ a, people, weights = odds, cluster = id, control = tight))

# Rubin's rules. The copies differ as those of tests/study/test_imputation.py do.
copies <- lapply(1:4, function(k) transform(people, z = z + (id %% 3 == 0) * sin(id * k)))
pooled <- function(case, fit) {
  table <- summary(pool(as.mira(lapply(copies, fit))), conf.int = TRUE)
  keep(case, table$estimate, table$std.error)
  keep(paste0(case, "_lower"), table$`2.5 %`)
}
pooled("imputed_cox", function(copy) coxph(Surv(time, event) ~ a + z, copy, control = tight))
pooled("imputed_linear", function(copy) lm(time ~ a + z, copy))

# Rates on two scales, against a table in which the rate is (age + year - 1980) / 1000.
people <- transform(people, hired = 1990 + id %% 11 * 0.83)
lexis <- Lexis(list(age = born, year = hired), duration = time, exit.status = event, data = people, notes = FALSE)
lexis <- splitLexis(splitLexis(lexis, seq(40, 60, 4), "age"), seq(1990, 2015, 5), "year")
lexis$band <- timeBand(lexis, "age", "left")
lexis$period <- timeBand(lexis, "year", "left")
lexis$expected <- lexis$lex.dur * (lexis$band + lexis$period - 1980) / 1000
keep("expected_by_age", tapply(lexis$expected, lexis$band, sum))
keep("smr_limits", poisson.test(sum(lexis$lex.Xst), sum(lexis$expected))$conf.int)
fitted_by("rate_model", glm(lex.Xst ~ a + z + band + period, poisson, lexis, offset = log(lex.dur), control = exact), -1)
fitted_by("smr_model", glm(lex.Xst ~ a + z, poisson, lexis, offset = log(expected), control = exact), -1)
fit <- glm(lex.Xst ~ a + band, poisson, lexis, weights = sw, offset = log(lex.dur), control = exact)
scores <- rowsum(model.matrix(fit) * lexis$sw * residuals(fit, "response"), lexis$plant)
keep("rate_sandwich", coef(fit)[-1], sqrt(diag(vcov(fit) %*% crossprod(scores) %*% vcov(fit)))[-1])
deviance_at <- function(excess) {
  deviance(glm(lex.Xst ~ a + band, poisson, lexis, offset = log(lex.dur * (1 + excess * exp(z))), control = exact))
}
best <- optimize(deviance_at, c(0, 20), tol = 1e-10)
limit <- function(range) uniroot(function(b) deviance_at(b) - best$objective - qchisq(0.95, 1), range, tol = 1e-10)$root
keep("excess", c(best$minimum, limit(c(0, best$minimum)), limit(c(best$minimum, 1000))))
write.csv(out, "everyday.csv", row.names = FALSE, quote = FALSE)

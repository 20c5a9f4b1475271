# The analyses of resamples.py, as a user would plainly write them: Rscript plain.R WORK FILE
# Prints the median seconds of a resample, and the estimate on the full data. Person-time is split once, beforehand.
library(survival)
arguments <- commandArgs(TRUE)
work <- arguments[1]
data <- read.csv(arguments[2])

if (work %in% c("smr", "rate_model", "excess_rate")) {
  lexis <- Epi::Lexis(
    entry = list(attained = age, period = year), duration = time, exit.status = event, id = id, data = data, notes = FALSE
  )
  lexis <- Epi::splitLexis(lexis, seq(20, 85, 5), "attained")
  lexis <- Epi::splitLexis(lexis, seq(1960, 2010, 10), "period")
  data <- transform(
    as.data.frame(lexis),
    band = findInterval(attained + lex.dur / 2, seq(20, 85, 5)),
    decade = findInterval(period + lex.dur / 2, seq(1960, 2010, 10))
  )
}

estimate <- switch(work,
  smr = function(d) sum(d$lex.Xst) / sum(d$lex.dur * 0.001 * 1.3^(d$band - 1)),
  rate_model = function(d) {
    coef(glm(lex.Xst ~ a + old + factor(band) + factor(decade), poisson, d, offset = log(lex.dur)))[["a"]]
  },
  excess_rate = function(d) {
    deviance_at <- function(b) deviance(glm(lex.Xst ~ old + factor(band), poisson, d, offset = log(lex.dur * (1 + b * dose))))
    optimize(deviance_at, c(0, 2), tol = 1e-5)$minimum
  },
  cox_in_clusters = function(d) coef(coxph(Surv(time, event) ~ a + sick + old + x, d, weights = sw, robust = FALSE))[["a"]],
  cox_recurrent = function(d) coef(coxph(Surv(start, stop, event) ~ a + sick + old + x, d))[["a"]]
)

units <- split(seq_len(nrow(data)), if (work == "cox_in_clusters") data$plant else data$id)
times <- c()
while (sum(times) < 2) {
  times <- c(times, system.time(estimate(data[unlist(sample(units, replace = TRUE), use.names = FALSE), ]))[["elapsed"]])
}
cat(median(times), format(estimate(data), digits = 10), "\n")

# Writes the files of tests/readers that Python cannot write. Run it in this folder.
clean <- data.frame(
  id = 1:4, years = c(2.5, 10, 7.25, 1), died = c(TRUE, FALSE, TRUE, FALSE), dose = c(1234.5, NA, 0.5, -3),
  town = factor(c("Malm\u00f6", "K\u00f6ln", "Malm\u00f6", NA))
)
saveRDS(clean, "clean.rds")
save(clean, file = "clean.RData")
clean$town <- as.character(clean$town)
haven::write_sas(clean, "clean.sas7bdat")

typed <- data.frame(
  id = bit64::as.integer64(c("9007199254740993", "9007199254740992", "3", "4")),
  born = as.Date(c("1950-01-01", "1952-07-02", NA, "1969-12-31")),
  hired = as.POSIXct(c("1990-01-01", "1992-07-02", NA, "2000-01-01"), tz = "Pacific/Auckland"),
  left = as.POSIXct(c("1990-01-01", "1992-07-02", NA, "2000-01-01"), tz = "America/Denver"),
  off = as.difftime(c(8, 32, NA, 1.5), units = "weeks"),
  plant = factor(c(1, 2, 3, 2)),
  smoker = addNA(factor(c("never", "former", NA, "never"), levels = c("never", "former"))),
  pay = haven::labelled_spss(c(10, -9, 99, 98), na_values = -9, na_range = c(99, Inf)),
  sex = haven::labelled(c(1, 2, 2, 1), c(Male = 1, Female = 2))
)
typed$seen <- as.POSIXlt(typed$hired)
typed$y <- survival::Surv(c(2.5, 10, 7.25, 1), c(1, 0, 1, 0))
typed$z <- scale(c(1, 1, 3, 3), scale = FALSE)
typed$visits <- list(1, 1:2, NULL, "a")
saveRDS(typed, "typed.rds", compress = "xz")
saveRDS(typed, "typed-version-2.rds", version = 2)
fit <- lm(years ~ died, clean)
helper <- compiler::cmpfun(function(x) x + 1)
save(fit, helper, typed, file = "workspace.RData")

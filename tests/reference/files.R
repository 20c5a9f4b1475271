# Writes the files of tests/language/test_files.py that Python cannot write. Run it in this folder.
clean <- data.frame(
  id = 1:4, years = c(2.5, 10, 7.25, 1), died = c(TRUE, FALSE, TRUE, FALSE), dose = c(1234.5, NA, 0.5, -3),
  town = factor(c("Malm\u00f6", "K\u00f6ln", "Malm\u00f6", NA))
)
saveRDS(clean, "clean.rds")
save(clean, file = "clean.RData")
clean$town <- as.character(clean$town)
haven::write_sas(clean, "clean.sas7bdat")

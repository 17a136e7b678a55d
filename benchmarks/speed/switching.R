# Fits each row of series.csv from start.csv by TMB and nlminb. Run in a folder that holds those and switching.cpp.
suppressMessages(library(TMB))
cores <- as.integer(commandArgs(trailingOnly = TRUE)[1])
series <- as.matrix(read.csv("series.csv", header = FALSE))
start <- scan("start.csv", quiet = TRUE)

compiling <- system.time(compile("switching.cpp", flags = "-O2"))[["elapsed"]]
dyn.load(dynlib("switching"))
as_data <- function(y) list(y = as.double(y), feedback = log1p(as.double(y)), log_factorial = lgamma(as.double(y) + 1))
parameters <- list(d = start[1:2], free_a = qlogis((start[3:4] + 1) / 2), free_total = qlogis((start[5:6] + 1) / 2),
                   free_stay = qlogis(start[7:8]))

running <- system.time({
  fit_one <- function(row) {
    model <- MakeADFun(as_data(series[row, ]), parameters, DLL = "switching", silent = TRUE)
    fit <- suppressWarnings(nlminb(model$par, model$fn, model$gr, control = list(iter.max = 500, eval.max = 1000)))
    errors <- tryCatch(suppressWarnings(sqrt(diag(solve(model$he(fit$par))))), error = function(e) rep(NA, 8))
    c(-fit$objective, fit$convergence, errors[1])
  }
  fits <- parallel::mclapply(seq_len(nrow(series)), fit_one, mc.cores = cores)
})[["elapsed"]]

peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
write.table(do.call(rbind, fits), "fits.csv", sep = ",", row.names = FALSE, col.names = FALSE, na = "nan")
write(c(compiling, running, peak), "cost.csv")

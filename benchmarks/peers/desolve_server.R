# Runs the models of desolve_models.c on request. The argument is the compiled library.
# A request is four lines: "model method rtol until repeats", then the initial state, the parameters, and the times
# of events. Errors are relative, as ours are.
# The answer is one line: the CPU seconds for one run, and then the final state.

library(deSolve)
options(warn = -1)  # a run that fails shows in its error
dll <- dyn.load(commandArgs(trailingOnly = TRUE)[1])[["name"]]
requests <- file("stdin", "r")

# In version 1.34, rk takes rtol for atol and the reverse. A long decay shows whether this version does.
decay <- rk(1, c(0, 50), function(t, y, p) list(-y), 0, method = rkMethod("ode45"), rtol = 1e-6, atol = 1e-100)
swapped <- abs(decay[2, 2] / exp(-50) - 1) > 1e-3

# The pairs without dense output lose accuracy at events, so they are called from each pulse to the next.
in_pieces <- function(y, times, events, ...) {
  for (k in 2:length(times)) {
    if (k > 2) y <- .C(events$func, length(y), times[k - 1], y = y, NAOK = TRUE, PACKAGE = dll)$y
    rows <- rk(y, times[(k - 1):k], ...)
    y <- rows[2, -1]
  }
  rows
}

while (length(lines <- readLines(requests, 4)) == 4) {
  words <- strsplit(lines, " ")
  model <- words[[1]][1]
  method <- words[[1]][2]
  settings <- as.numeric(words[[1]][3:5])
  numbers <- lapply(words[2:4], as.numeric)
  arguments <- list(
    y = numbers[[1]], times = c(0, numbers[[3]], settings[2]), parms = numbers[[2]],
    func = paste0(model, "_rates"), initfunc = paste0(model, "_start"), dllname = dll,
    events = list(func = paste0(model, "_pulse"), time = numbers[[3]]),
    rtol = settings[1], atol = 1e-100, maxsteps = 5000
  )
  if (model == "zhang") {
    arguments$lags <- list(mxhist = 1000)
  }
  solver <- switch(method, lsoda = lsoda, lsode = , adams = lsode, vode = , vode_adams = vode, radau = radau, rk)
  if (endsWith(method, "adams")) arguments$mf <- 10
  if (identical(solver, rk)) {
    arguments <- c(arguments, list(method = rkMethod(method), hini = 0.01, hmax = 0.1))
    if (swapped) arguments[c("rtol", "atol")] <- arguments[c("atol", "rtol")]
    if (method != "ode45") solver <- in_pieces
  }
  began <- proc.time()
  for (k in seq_len(settings[3])) rows <- do.call(solver, arguments)
  spent <- sum((proc.time() - began)[1:2]) / settings[3]
  cat("answer", sprintf("%.17g", c(spent, rows[nrow(rows), -1])), "\n")
  flush(stdout())
}

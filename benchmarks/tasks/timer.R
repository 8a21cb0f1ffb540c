# Time one task of an R contender. benchmarks/processes.py describes the arguments.
# The contender's file loads its package and gives `package` and the task. A task that times a fit
# alone returns a function, which makes the table after the clock has stopped.

arguments <- commandArgs(trailingOnly = TRUE)
source(file.path("benchmarks", "tasks", paste0(arguments[1], ".R")))
task <- get(arguments[2])
pairs <- strsplit(arguments[3], ",")[[1]]
settings <- setNames(as.list(as.integer(sub(".*=", "", pairs))), sub("=.*", "", pairs))
results <- arguments[4]
inputs <- arguments[-(1:4)]

seconds <- numeric(length(inputs))
for (call in seq_along(inputs)) {
  files <- list.files(inputs[call], full.names = TRUE)
  tables <- setNames(lapply(files, read.csv), tools::file_path_sans_ext(basename(files)))
  invisible(gc())
  start <- Sys.time()
  found <- do.call(task, c(tables, settings))
  seconds[call] <- as.numeric(Sys.time()) - as.numeric(start)
  if (is.function(found)) found <- found()
  write.csv(found, file.path(results, paste0(call - 1, ".csv")), row.names = FALSE)
}

writeLines(as.character(seconds), file.path(results, "seconds"))
if (file.exists("/proc/self/status")) {
  peak <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  writeLines(gsub("\\D", "", peak), file.path(results, "peak_kib"))
}
blas <- basename(dirname(extSoftVersion()[["BLAS"]]))
writeLines(
  sprintf("%s, R %s, BLAS from %s", packageVersion(package), getRversion(), blas),
  file.path(results, "version")
)

# Arrays to and from Python: doubles that hold the number of axes, the shape, and the values.
input <- function(name) {
  path <- paste0(name, ".in")
  raw <- readBin(path, "double", file.size(path) / 8)
  values <- raw[-seq_len(1 + raw[1])]
  if (raw[1] == 1) values else array(values, raw[1 + seq_len(raw[1])])
}

output <- function(name, value) {
  shape <- if (is.null(dim(value))) length(value) else dim(value)
  writeBin(as.double(c(length(shape), shape, value)), paste0(name, ".out"))
}

# Evaluate a call, and give back its processor seconds and this process's peak gigabytes.
measured <- function(call) {
  seconds <- sum(system.time(call)[c("user.self", "sys.self")])
  peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  output("cost", c(seconds, as.double(gsub("\\D", "", peak)) * 1024e-9))
}

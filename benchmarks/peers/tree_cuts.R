# WGCNA or dynamicTreeCut. Arguments: matrix file, its rows, output file, which, least module size,
# and for WGCNA a power, if it is not to be estimated.
args <- commandArgs(TRUE)
x <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), as.integer(args[2]))
least <- as.integer(args[5])

if (args[4] == "WGCNA") {
  suppressMessages(library(WGCNA))
  enableWGCNAThreads(2)
  time <- system.time({
    # The tutorial's route. The FAQ advises a signed network, and power 12 if none is scale-free.
    power <- as.numeric(args[6])
    if (is.na(power)) power <- pickSoftThreshold(x, networkType = "signed", verbose = 0)$powerEstimate
    labels <- blockwiseModules(
      x, power = if (is.na(power)) 12 else power, networkType = "signed", minModuleSize = least,
      mergeCutHeight = 0.25, reassignThreshold = 0, pamRespectsDendro = FALSE,
      numericLabels = TRUE, verbose = 0
    )$colors
  })
} else {
  time <- system.time({
    distances <- 1 - cor(x)
    tree <- hclust(as.dist(distances), "average")
    labels <- dynamicTreeCut::cutreeDynamic(
      tree, distM = distances, deepSplit = 2, minClusterSize = least, verbose = 0
    )
  })
}
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
write.csv(data.frame(label = labels, seconds = time[["elapsed"]], mb = peak * 1024 / 1e6), args[3])

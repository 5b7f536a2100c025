# Writes the files of this folder: Rscript make.R
library(Matrix)
counts <- matrix(c(1, 4, 2, 0, 0, 6), 2, dimnames = list(c("A", "B"), c("s1", "s2", "s3")))
saveRDS(counts, "matrix.rds")
saveRDS(counts, "ascii.rds", ascii = TRUE, compress = FALSE)
saveRDS(as.table(counts), "table.rds", compress = "bzip2")
saveRDS(as.data.frame(counts), "frame.rds")
saveRDS(data.frame(gene = rownames(counts), counts, row.names = NULL), "frame_with_names.rds")
saveRDS(as(counts, "CsparseMatrix"), "by_column.rds")
saveRDS(as(counts, "RsparseMatrix"), "by_row.rds", version = 2)
saveRDS(as(counts, "TsparseMatrix"), "triplets.rds", compress = "xz")
saveRDS(Matrix(counts, sparse = FALSE), "dense.rds")
saveRDS(matrix(c(1L, NA, 3L, 4L), 2), "unnamed.rds")
saveRDS(Matrix(c(0, 1, 2, 0, 0, 0), 2, sparse = TRUE), "unnamed_sparse.rds")
saveRDS(data.frame(
  n = 1:3, arm = factor(c("b", NA, "a")), site = c("Zürich", "x", NA), ill = c(TRUE, NA, FALSE),
  day = as.Date("2024-01-02") + c(0, NA, 2), row.names = c("s1", "s2", "s3")
), "sheet.rds")
saveRDS(list(counts = counts), "list.rds")
setClass("Experiment", representation(counts = "matrix"))
saveRDS(new("Experiment", counts = counts), "object.rds")
saveRDS(1:2e9, "sequence.rds")
# What data.table's fread makes of large integers: bit64 keeps each in the bytes of a double.
as_int64 <- function(high, low) structure(
  readBin(writeBin(as.integer(rbind(low, high)), raw(), endian = "little"), "double", length(low), endian = "little"),
  class = "integer64"
)
types <- data.frame(
  seen = as.POSIXct(c("2021-07-01 00:15", NA, "2021-12-31 23:45"), tz = "America/New_York"),
  arm = addNA(factor(c("x", NA, "y"))), row.names = c("s1", "s2", "s3")
)
types$bases <- as_int64(c(2, NA, 0), c(1, 0, 7))
types$code <- as.character(c(1.5, NA, 3))
types$z <- scale(data.frame(dose = c(2, 4, 6)))
saveRDS(types, "types.rds")
saveRDS(table(c("a", "a", "b"), c("A", "B", "B")), "crossed.rds")

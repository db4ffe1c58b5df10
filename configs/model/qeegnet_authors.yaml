# The authors' 4-qubit code: their backbone, and only the first 4 values of each map.
model:
  backbone: authors
  head: {projection: truncate}

# QEEGNet as in its authors' 4-qubit code.
# Their backbone, and only the first 4 values of each filtered signal.
model:
  backbone: chen_4q
  head: {projection: truncate}

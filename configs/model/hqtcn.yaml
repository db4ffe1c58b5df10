# HQTCN: a quantum temporal convolution.
# A circuit of 8 qubits reads dilated windows of all channels.
model:
  backbone: hqtcn
  head: {kind: linear}

"""The EEGNet backbone as compiled CPU kernels. Its plain twin is `EEGNetLayers.forward`."""

"""`qeegnet live`: from Lab Streaming Layer (LSL) to predictions."""

"""The compiled CPU engine. Its plain twin is `Simulator`."""

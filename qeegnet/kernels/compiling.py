"""The time that this process has spent compiling kernels, which is no part of any fold's."""

seconds = 0.0

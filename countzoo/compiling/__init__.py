"""Compiled code: how hard XLA works on it, and keeping it for later calls and later processes."""

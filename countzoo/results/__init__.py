"""Labelled results, their scores and their files."""

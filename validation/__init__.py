"""Long simulation studies. `python -m validation` reruns them and rewrites docs/validation."""

"""Where and how long work runs: batches, workers, checkpoints, precision and seeds."""

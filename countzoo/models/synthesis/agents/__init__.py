"""The forecasters that a synthesis combines. Each gives a mean and a variance of the log count."""

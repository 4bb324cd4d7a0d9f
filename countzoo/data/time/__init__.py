"""Calendar labels, time axes and reporting periods."""

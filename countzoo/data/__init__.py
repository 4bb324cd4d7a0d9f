"""From files and frames to checked, labelled arrays."""

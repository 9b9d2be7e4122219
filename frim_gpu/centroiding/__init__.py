"""From a camera's pixels to slopes and their weights."""

"""Files of slopes, masks and phases, in bounded memory, with a module for each format."""

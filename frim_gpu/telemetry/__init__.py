"""Files of slopes and phases, streamed in bounded memory."""

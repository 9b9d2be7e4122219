"""The real-time controller behind `frim-gpu serve`: shared-memory streams in and out."""

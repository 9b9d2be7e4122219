"""What a measured interaction matrix shows of the mirrors and the sensors."""

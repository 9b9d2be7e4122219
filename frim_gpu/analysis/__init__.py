"""What slopes tell by themselves: their curl, their misfit, the noise and r0."""

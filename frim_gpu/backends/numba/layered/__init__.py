"""Tomography's steps of the solver: `layers` as its prior, and `stars` as its sensor."""

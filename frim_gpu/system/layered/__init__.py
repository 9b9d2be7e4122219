"""Tomography's linear system: several sensors that look through several layers."""

"""Driving a running `serve`: the client, the socket between them, and what each request does."""

"""The simulated bench: the sky, any sensors and any mirrors, on a grid finer than any of them."""

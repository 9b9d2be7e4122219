"""The sparse priors of Thiébaut, Tallon, Thé & Denis, "Beyond FRiM, ASAP" (arXiv:2311.17721).

Equation and algorithm numbers are theirs.
"""

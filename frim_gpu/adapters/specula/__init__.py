"""SPECULA finds a class in the module of its name, in a package that `add_modules` lists."""

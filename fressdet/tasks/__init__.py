"""What `fressdet train` and `fressdet eval` do, as the functions that Python callers get too."""

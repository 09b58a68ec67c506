"""`fressdet detect` over many files: what to read, where it goes, and how a stopped job goes on."""

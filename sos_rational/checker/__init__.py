"""All of a check that need not be trusted: the shorthands, the file's point, and writing a file.

A shorthand is a step of version 1 or 2. Old files consist of those, and the solver writes them too.
Each is expanded into rules of the kernel, so a fault here can lose a proof but cannot forge one.
Like the kernel, this package needs only the standard library.
"""

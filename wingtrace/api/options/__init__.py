"""Each command's options, declared once: its keyword arguments, flags and project keys.

These modules import nothing heavy, since `wingtrace --help` reads them all.
"""

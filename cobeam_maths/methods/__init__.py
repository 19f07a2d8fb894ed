"""The built-in methods, one a file: its maths, and who computes and sends what."""

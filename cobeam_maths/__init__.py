"""The maths: outage rates, utilities, methods and solvers. Arrays in, arrays out."""

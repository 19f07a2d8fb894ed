"""One reader per file format. Each lists the variables of a file, and loads them on demand."""

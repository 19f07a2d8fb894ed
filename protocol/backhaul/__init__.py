"""Link emulation and traffic counters."""

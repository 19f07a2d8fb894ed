"""What drives a state machine on real sockets: effects, the loop, the transport, saved state."""

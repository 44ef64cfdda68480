"""What more than one adapter must know of a framework."""

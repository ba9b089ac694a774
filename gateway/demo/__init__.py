"""Two trust domains on loopback."""

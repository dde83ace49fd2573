"""What every part shares: the `Target` interface, small algebra and the names of troubles."""

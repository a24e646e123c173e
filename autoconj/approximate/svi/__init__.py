"""The parts of svi: its step, its schedule, and the engines that feed it rows."""

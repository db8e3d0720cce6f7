"""What can be read off a finished job: its rows, its functions, the cost map, and its packing."""

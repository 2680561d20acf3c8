"""Coming from another tool."""

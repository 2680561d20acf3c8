"""The user's functions as the core calls them, and where their derivatives come from."""

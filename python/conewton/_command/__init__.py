"""The parts of the `conewton` command."""

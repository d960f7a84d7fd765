"""What `demo`, `simulate` and `network --demo` need to make their synthetic input."""
